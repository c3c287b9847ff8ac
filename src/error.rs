//! The one `Error` type. Each layer adds what it knows (key, line, file) on the way up, and
//! `Error::errno` is the only place where a cause becomes a number.

use std::fmt;
use std::io;
use std::path::Path;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// Input that does not parse, or a value that the format cannot hold.
    Invalid,
    TooLarge,
    NotFound,
    Exists,
    NotEmpty,
    NotDirectory,
    IsDirectory,
    /// An operation that persistfs never allows on this kind of file.
    NotPermitted,
    /// A secret or identity is missing or wrong, or a server refused the credentials.
    Denied,
    Unsupported,
    NoAttribute,
    ReadOnly,
    /// Another program holds a lock.
    Locked,
    /// The name now leads somewhere else.
    Stale,
    /// Stored data cannot be used, or the store does not answer.
    Unavailable,
    /// A system call failed with this errno.
    Os(i32),
}

#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    kind: ErrorKind,
    cause: String,
    file: Option<String>,
    line_and_column: Option<(usize, usize)>,
    keys_innermost_first: Vec<String>,
    is_reported: bool,
}

impl Error {
    pub fn new(kind: ErrorKind, cause: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            cause: cause.into(),
            file: None,
            line_and_column: None,
            keys_innermost_first: Vec::new(),
            is_reported: false,
        }))
    }

    pub fn invalid(cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, cause)
    }

    /// For `what` in a build that left out a cargo feature. The data is not at fault.
    pub fn needs_feature(what: &str, feature: &str) -> Self {
        let cause = format!("{what} needs the feature \"{feature}\", which this build of persistfs lacks");
        Self::new(ErrorKind::Unsupported, cause).with_advice(format!("build it with --features {feature}"))
    }

    /// Names the file, unless a deeper layer already did.
    pub fn in_file(mut self, file: impl AsRef<Path>) -> Self {
        self.0.file.get_or_insert_with(|| file.as_ref().display().to_string());
        self
    }

    /// Names the key or list index that holds the fault. Call it at each level while unwinding.
    pub fn under(mut self, key: impl fmt::Display) -> Self {
        self.0.keys_innermost_first.push(key.to_string());
        self
    }

    /// Both count from 1.
    pub fn at_line(mut self, line: usize, column: usize) -> Self {
        self.0.line_and_column.get_or_insert((line, column));
        self
    }

    /// Sets line and column from a byte offset into UTF-8 `text`.
    pub fn at_offset(self, text: &[u8], offset: usize) -> Self {
        let before = &text[..offset.min(text.len())];
        let line_start = memchr::memrchr(b'\n', before).map_or(0, |newline| newline + 1);
        let characters = before[line_start..].iter().filter(|&&byte| byte & 0xC0 != 0x80).count();
        self.at_line(memchr::memchr_iter(b'\n', before).count() + 1, characters + 1)
    }

    /// Appends what the user can do about it.
    pub fn with_advice(mut self, advice: impl fmt::Display) -> Self {
        self.0.cause = format!("{}; {advice}", self.0.cause);
        self
    }

    pub fn with_kind(mut self, kind: ErrorKind) -> Self {
        self.0.kind = kind;
        self
    }

    /// Notes that the error has its line among the mount's reports, so that it gets no second one.
    pub fn reported(mut self) -> Self {
        self.0.is_reported = true;
        self
    }

    pub fn is_reported(&self) -> bool {
        self.0.is_reported
    }

    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    pub fn errno(&self) -> i32 {
        match self.0.kind {
            ErrorKind::Invalid => libc::EINVAL,
            ErrorKind::TooLarge => libc::EFBIG,
            ErrorKind::NotFound => libc::ENOENT,
            ErrorKind::Exists => libc::EEXIST,
            ErrorKind::NotEmpty => libc::ENOTEMPTY,
            ErrorKind::NotDirectory => libc::ENOTDIR,
            ErrorKind::IsDirectory => libc::EISDIR,
            ErrorKind::NotPermitted => libc::EPERM,
            ErrorKind::Denied => libc::EACCES,
            ErrorKind::Unsupported => libc::EOPNOTSUPP,
            ErrorKind::NoAttribute => libc::ENODATA,
            ErrorKind::ReadOnly => libc::EROFS,
            ErrorKind::Locked => libc::EAGAIN,
            ErrorKind::Stale => libc::ESTALE,
            ErrorKind::Unavailable => libc::EIO,
            ErrorKind::Os(errno) => errno,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let details = &self.0;
        if let Some(file) = &details.file {
            write!(out, "{file}: ")?;
        }
        if let Some((line, column)) = details.line_and_column {
            write!(out, "line {line}, column {column}: ")?;
        }
        if !details.keys_innermost_first.is_empty() {
            let keys: Vec<&str> = details.keys_innermost_first.iter().rev().map(String::as_str).collect();
            write!(out, "key {}: ", keys.join("/"))?;
        }
        out.write_str(&details.cause)
    }
}

impl std::error::Error for Error {}

impl From<ErrorKind> for Error {
    /// For routine answers such as "no such key", where the errno says it all.
    fn from(kind: ErrorKind) -> Self {
        let mut error = Self::new(kind, "");
        error.0.cause = io::Error::from_raw_os_error(error.errno()).kind().to_string();
        error
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        let kind = match (error.kind(), error.raw_os_error()) {
            (io::ErrorKind::NotFound, _) => ErrorKind::NotFound,
            (_, Some(errno)) => ErrorKind::Os(errno),
            (_, None) => ErrorKind::Unavailable,
        };
        Self::new(kind, error.to_string())
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(errno: rustix::io::Errno) -> Self {
        io::Error::from(errno).into()
    }
}

/// Adds the file's name to any failed result.
pub trait InFile<T> {
    fn in_file(self, file: impl AsRef<Path>) -> Result<T>;
}

impl<T, E: Into<Error>> InFile<T> for std::result::Result<T, E> {
    fn in_file(self, file: impl AsRef<Path>) -> Result<T> {
        self.map_err(|error| error.into().in_file(file))
    }
}
