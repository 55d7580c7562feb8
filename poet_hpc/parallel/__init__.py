"""Which rank computes what, on which device, and how ranks talk to each other.

`mpi` joins the ranks that pack, predict and verify; `world` joins those that train. `plan` deals a batch out among
them, and `hardware` makes the choices that depend on the machine. A training rank learns its place from `identity`,
takes one of the `devices`, finds the others by `rendezvous`, and then makes its `connection`.
Other folders may import any module here.
"""
