//! What the user chose for all hashes of a mount.

use std::time::Duration;

use crate::format::Keyring;
use crate::schema::Schemas;
use crate::store::archive::Retention;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CommitMode {
    /// Each change is committed, except that a burst goes to a journal first.
    #[default]
    Auto,
    /// Each change is committed.
    Close,
    /// Changes stay in memory until `Hash::commit`.
    Manual,
}

impl CommitMode {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Close => "close",
            Self::Manual => "manual",
        }
    }
}

#[derive(Clone, Default)]
pub struct Settings {
    pub commit: CommitMode,
    pub read_only: bool,
    pub lock_timeout: Duration,
    pub keyring: Keyring,
    pub schemas: Schemas,
    pub history: Retention,
}
