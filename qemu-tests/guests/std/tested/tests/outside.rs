#[test]
fn uses_the_library() -> Result<(), std::num::ParseIntError> {
    assert_eq!(tested::depth("7".parse()?), 7);
    Ok(())
}
