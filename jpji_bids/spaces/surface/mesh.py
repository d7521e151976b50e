from jpji_bids.spaces.mesh import Mesh as Mesh
