"""Random tasks on a line and in the plane, each judged by a grid."""
