# The routes `--solver cyipopt` and `--solver executable`. In this folder:
#
#     micromamba create -y -p ./.conda -f environment.yml
#     .conda/bin/pip install -e .
#
# With conda or mamba, the first line is `conda env create -p ./.conda -f environment.yml`.
name: harvestopt
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - ipopt>=3.14
  - cyipopt>=1.5
