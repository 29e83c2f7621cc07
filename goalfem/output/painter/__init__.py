"""The program that draws pictures for `output.pictures`, in a process of its own.

PyVista renders each scene, and Matplotlib adds axes, colour bar and text. Nothing here may import
MPI: this process is no rank, though a launcher's variables say so.
"""
