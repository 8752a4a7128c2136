fn main() {
    println!("cargo::rerun-if-changed=src/frames.c");
    let mut build = cc::Build::new();
    build.file("src/frames.c").flag("-fexceptions");
    build.compile("frames");
}
