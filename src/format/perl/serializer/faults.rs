//! The errors that every step of an envelope words alike.

use crate::error::Error;

/// For a step that the token names and we do not have.
pub(super) fn unknown_step(step: &str, name: &str, known: &str) -> Error {
    Error::invalid(format!("the {step} {name} is not supported; write the data again with {known}"))
}

pub(super) fn damaged(what: &str) -> Error {
    Error::invalid(format!("{what}; the file is cut off or damaged"))
}

/// `Ok($step)`, or in a build without the feature `perl-extras` the error that `$name` needs it.
macro_rules! perl_extra {
    ($name:expr, $step:expr) => {{
        #[cfg(feature = "perl-extras")]
        {
            Ok($step)
        }
        #[cfg(not(feature = "perl-extras"))]
        {
            Err(crate::error::Error::needs_feature(&format!("Data::Serializer's {}", $name), "perl-extras"))
        }
    }};
}
pub(super) use perl_extra;
