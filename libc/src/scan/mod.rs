//! From text to numbers: `strtol`, `strtod` and `scanf`, which share their grammars.

mod float;
mod integer;
mod scanf;
