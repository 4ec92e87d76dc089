use std::process::ExitCode;

fn main() -> ExitCode {
    hashmask::run()
}
