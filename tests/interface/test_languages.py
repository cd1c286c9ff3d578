"""The report and the app are whole in each language."""

import pickle
from string import Formatter

import pytest
import translations

from harvestopt.language import catalogue, say, speaking
from harvestopt.notices import Notice
from harvestopt.wording import listed, percent, spans


def fields(template):
    return {(name, spec) for _, name, spec, _ in Formatter().parse(template) if name}


@pytest.mark.parametrize("code", ["nb", "sv"])
def test_each_text_has_a_translation_with_its_fields_and_no_other_has(code):
    known = catalogue(code)
    assert known.keys() == set(translations.texts())
    assert [text for text, translation in known.items() if not translation or fields(text) != fields(translation)] == []


def test_a_notice_is_said_again_with_its_lists_and_numbers_but_not_the_users_words():
    words = "{file}: {column} is not used in {years}, where {other} is missing or 0."
    data = {"file": "a and b 1.5 {x}.csv", "years": listed(spans([2001, 2002, 2005])), "other": percent(0.025)}
    notice = pickle.loads(pickle.dumps(Notice("missing_effort", words, column=say("{n:,}", n=1234.5), **data)))
    assert notice.message.startswith("a and b 1.5 {x}.csv: 1,234.5 is not used in 2001 to 2002 and 2005, where 2.5 %")
    with speaking("nb"):
        assert notice.message.startswith(
            "a and b 1.5 {x}.csv: 1\xa0234,5 brukes ikke i 2001 til 2002 og 2005, der 2,5 %"
        )
