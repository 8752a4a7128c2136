//! `stacklet-ld` once more, because cargo builds for a test only its own package's programs.

fn main() -> std::process::ExitCode {
    stacklet_cli::linker_main()
}
