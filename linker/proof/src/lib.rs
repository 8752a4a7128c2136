//! Proves that no code in an image can run off a segment, and repairs what would.
