fn main() -> std::process::ExitCode {
    persistfs::cli::main()
}
