//! INI files. `Ini` is the part of the syntax on which their readers agree, and each dialect is the
//! whole syntax of one reader. `recognise` chooses among them.

mod common;
mod desktop;
mod editorconfig;
mod git;
mod mysql;
mod npm;
mod openssl;
mod php;
mod postgresql;
mod python;
mod samba;
mod systemd;

use std::sync::Arc;

use self::common::Common;
use super::document::Assignments;
use super::syntax::Syntax;
use super::{Dialect, flat, unflatten};
use crate::error::Result;
use crate::format::text::Charset;
use crate::format::{Bytes, Claim, Document, Format, Keyring};
use crate::value::Value;

const fn dialect(names: &'static [&'static str], syntax: &'static dyn Syntax) -> Dialect {
    Dialect { names, family: "ini", syntax }
}

static STRICT: Common = Common { is_strict: true };
/// For a file whose reader we do not know.
pub static GENERIC: Dialect = dialect(&["generic-ini"], &Common { is_strict: false });
pub static PHP: Dialect = dialect(&["php-ini", "php"], &php::Php);
pub static GIT: Dialect = dialect(&["gitconfig", "git"], &git::Git);
pub static CONFIGPARSER: Dialect = dialect(&["configparser", "python"], &python::ConfigParser::Interpolating);
pub static RAW_CONFIGPARSER: Dialect = dialect(&["rawconfigparser"], &python::ConfigParser::Raw);
pub static SUPERVISOR: Dialect = dialect(&["supervisor"], &python::ConfigParser::Supervisor);
pub static SYSTEMD: Dialect = dialect(&["systemd"], &systemd::Systemd);
pub static MYSQL: Dialect = dialect(&["mysql", "mariadb"], &mysql::MySql);
pub static SAMBA: Dialect = dialect(&["samba"], &samba::Samba);
pub static DESKTOP: Dialect = dialect(&["desktop", "keyfile"], &desktop::Desktop);
pub static EDITORCONFIG: Dialect = dialect(&["editorconfig"], &editorconfig::EditorConfig);
pub static OPENSSL: Dialect = dialect(&["openssl"], &openssl::OpenSsl);
pub static NPM: Dialect = dialect(&["npmrc"], &npm::Npm);
pub static POSTGRESQL: Dialect = dialect(&["postgresql"], &postgresql::PostgreSql);

pub struct Ini;

impl Format for Ini {
    fn extensions(&self) -> &'static [&'static str] {
        &["ini"]
    }

    fn has_types(&self) -> bool {
        false
    }

    fn open(&self, bytes: Bytes, keyring: &Keyring) -> Result<Arc<dyn Document>> {
        self.open_in(bytes, None, keyring)
    }

    fn open_in(&self, bytes: Bytes, charset: Option<Charset>, _: &Keyring) -> Result<Arc<dyn Document>> {
        Assignments::open(&STRICT, bytes, charset)
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        flat::encode(&STRICT, value)
    }

    fn claim(&self) -> Claim {
        Claim::IfItOpens
    }

    fn approximate(&self, value: &Value) -> Value {
        flat::approximate(&STRICT, value)
    }

    fn reshape(&self, parsed: Value, original: &Value) -> Result<Value> {
        unflatten::reshape(&STRICT, &parsed, original)
    }
}
