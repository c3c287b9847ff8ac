//! `Failure`: an error, and the exit code by which a script tells its kind.

use std::path::Path;
use std::process::ExitCode;

use crate::cli::complain;
use crate::error::{Error, ErrorKind};

pub(super) type Outcome<T> = Result<T, Failure>;

#[derive(Clone, Copy)]
enum Code {
    Other = 1,
    MissingKey = 3,
    FailedCondition = 4,
    BadFile = 5,
    Locked = 6,
}

pub(super) struct Failure {
    code: Code,
    error: Error,
}

impl Failure {
    pub fn missing_key(error: Error) -> Self {
        Self { code: Code::MissingKey, error }
    }

    pub fn failed_condition(error: Error) -> Self {
        Self { code: Code::FailedCondition, error }
    }

    pub fn bad_file(error: Error) -> Self {
        Self { code: Code::BadFile, error }
    }

    pub fn in_file(self, file: &Path) -> Self {
        Self { error: self.error.in_file(file), ..self }
    }

    /// Says why on one line, whatever a key's name holds.
    pub fn report(self) -> ExitCode {
        let shown =
            |letter: char| if letter.is_control() { letter.escape_default().to_string() } else { letter.into() };
        complain(self.error.to_string().chars().map(shown).collect::<String>());
        ExitCode::from(self.code as u8)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { code: if error.kind() == ErrorKind::Locked { Code::Locked } else { Code::Other }, error }
    }
}
