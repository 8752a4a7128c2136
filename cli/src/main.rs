//! The `stacklet` command.

fn main() -> std::process::ExitCode {
    stacklet_cli::main()
}
