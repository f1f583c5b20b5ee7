# DOLFINx from conda-forge, with hypre, MUMPS, CHOLMOD, MPICH and a C compiler.
# `./run` reads the list of dependencies too: keep it flat, with one package on each line.
name: ocp-saddle
channels:
  - conda-forge
  - nodefaults
dependencies:
  - fenics-dolfinx=0.11
  - petsc * real*
  - mpich
  - python-gmsh
  - scipy
  - h5py
  - matplotlib-base
  - pip
