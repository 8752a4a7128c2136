//! The C library of Stacklet programs.
