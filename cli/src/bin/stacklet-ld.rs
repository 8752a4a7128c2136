//! The linker `stacklet-ld`.

fn main() -> std::process::ExitCode {
    stacklet_cli::linker_main()
}
