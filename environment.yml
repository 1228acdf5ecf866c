name: fem-robust
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - mpi4py>=4
  - c-compiler
  - cffi
  - gstools>=1.7
  - h5py
  - matplotlib-base
  - meshio
  - netcdf4
  - numba
  - numpy>=2.2
  - rich
  - scipy>=1.15
  - setuptools
  - threadpoolctl
  - pip
  - pip:
      - --editable .
