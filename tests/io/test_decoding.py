import pytest

from harvestopt.io.decoding import decode

TEXTS = [
    "År;Älg;Område\r\n2020;1665;Østfold\r\n",
    "Île\n2846\n516\n2605\n0.88\n",
    "±,€\n2691,0.15\n1166,2221\n",
    "name,value\nK,2\n",
    '# coding: latin-1\nunit = "km²"\n',
    "",
]


@pytest.mark.smoke
@pytest.mark.parametrize("text", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_text_reads_the_same_however_it_was_saved(text, encoding):
    assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize("text", ["År,n\n2020,12\n", "År,n\n2020,123\n"])
def test_another_encoding_is_not_taken_for_utf_16(text):
    with pytest.raises(UnicodeError):
        decode(text.encode("mac_roman"))
