//! The list of formats, and finding one by name or by content.

use super::{
    Claim, Format, bencode, bin, cbor, dotenv, env, ini, json, msgpack, perl, phpser, plist, properties, toml, xml,
    yaml,
};

pub static FORMATS: &[&dyn Format] = &[
    &json::Json,
    &yaml::Yaml,
    &bin::Bin,
    &toml::Toml,
    &perl::Dumper,
    &perl::Storable,
    &perl::PerlData,
    &perl::NFreeze,
    &perl::Serializer,
    &phpser::PhpSer,
    &msgpack::MsgPack,
    &cbor::Cbor,
    &bencode::Bencode,
    &xml::Xml,
    &ini::Ini,
    &env::Env,
];

/// Formats and dialects that no extension stands for. A stored file in one of them stays an ordinary
/// file beside its `FILE.keys`, and no name in the mount changes its meaning when one is added.
pub static CONFIG_FORMATS: &[&dyn Format] = &[
    &json::Json5,
    &json::StrictJson,
    &plist::Plist,
    &ini::GENERIC,
    &ini::PHP,
    &ini::GIT,
    &ini::CONFIGPARSER,
    &ini::RAW_CONFIGPARSER,
    &ini::SUPERVISOR,
    &ini::SYSTEMD,
    &ini::MYSQL,
    &ini::SAMBA,
    &ini::DESKTOP,
    &ini::EDITORCONFIG,
    &ini::OPENSSL,
    &ini::NPM,
    &ini::POSTGRESQL,
    &dotenv::DOTENV,
    &properties::PROPERTIES,
];

/// The views that directory listings show for every hash.
pub static LISTED_VIEWS: &[&dyn Format] = &[&json::Json, &yaml::Yaml, &bin::Bin];

pub fn by_extension(extension: &str) -> Option<&'static dyn Format> {
    FORMATS.iter().copied().find(|format| format.extensions().iter().any(|own| own.eq_ignore_ascii_case(extension)))
}

pub fn all() -> impl Iterator<Item = &'static dyn Format> {
    FORMATS.iter().chain(CONFIG_FORMATS).copied()
}

/// The format or dialect that a flag names.
pub fn by_name(name: &str) -> Option<&'static dyn Format> {
    all().find(|format| format.extensions().iter().any(|own| own.eq_ignore_ascii_case(name)))
}

pub fn by_signature(head: &[u8]) -> Option<&'static dyn Format> {
    FORMATS.iter().copied().find(|format| format.has_signature(head))
}

/// The format of a file whose name does not decide it, or only chooses among variants.
pub fn by_content(name: &str, head: &[u8]) -> Option<&'static dyn Format> {
    let found = by_signature(head)?;
    let named = name.rsplit_once('.').and_then(|(_, extension)| by_extension(extension));
    named.filter(|named| matches!(named.claim(), Claim::VariantOf(base) if base == found.name())).or(Some(found))
}
