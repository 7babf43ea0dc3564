# This package with FEniCSx. In a clone of the repository:
#     micromamba create -f environment.yml && micromamba activate idvrl-fem
name: idvrl-fem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - fenics-dolfinx=0.10
  - pip
  - pip:
      - torch==2.13.0
      - -e .
