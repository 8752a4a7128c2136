fn main() {
    println!("{}", tested::WORD);
}
