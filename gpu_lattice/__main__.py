from gpu_lattice._cli import main

main()
