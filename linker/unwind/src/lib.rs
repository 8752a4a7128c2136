//! Turns an image's debug information into what backtraces need.
