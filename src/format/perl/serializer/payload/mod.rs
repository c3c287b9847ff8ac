//! `Payload`: the serializers that an envelope's token can name, each with the format that reads it.

mod config_general;
mod convert_bencode;
mod denter;
mod freeze_thaw;
mod restricted;
mod taxi;
mod wrest;
mod xml_dumper;
mod xml_simple;
mod xml_tree;
mod yaml;

use std::marker::PhantomData;
use std::sync::Arc;

use self::config_general::ConfigGeneral;
use self::convert_bencode::ConvertBencode;
use self::denter::Denter;
use self::freeze_thaw::FreezeThaw;
use self::restricted::{PERL_PHP, SYCK_JSON};
use self::taxi::Taxi;
use self::wrest::Wrest;
use self::xml_dumper::XmlDumper;
use self::xml_simple::XmlSimple;
use self::yaml::PerlYaml;
use super::faults::unknown_step;
use crate::error::Result;
use crate::format::bencode::Bencode;
use crate::format::json::Json;
use crate::format::perl::document::Syntax;
use crate::format::perl::dumper::{self, Dumper};
use crate::format::perl::storable::{NFreeze, Storable};
use crate::format::{Bytes, Document, Format, Keyring, view};
use crate::value::Value;

type Encode = fn(&Value) -> Result<Vec<u8>>;

pub(super) struct Payload {
    names: &'static [&'static str],
    pub(super) format: &'static dyn Format,
    /// Where the Perl module expects other bytes than the format's view has.
    own_encode: Option<Encode>,
    pub(super) ends_in_newline: bool,
    pub(super) may_be_empty: bool,
}

impl Payload {
    const fn new(names: &'static [&'static str], format: &'static dyn Format) -> Self {
        Self { names, format, own_encode: None, ends_in_newline: false, may_be_empty: false }
    }

    const fn encoded_by(self, encode: Encode) -> Self {
        Self { own_encode: Some(encode), ..self }
    }

    const fn in_lines(self) -> Self {
        Self { ends_in_newline: true, ..self }
    }

    const fn or_empty(self) -> Self {
        Self { may_be_empty: true, ..self }
    }

    pub(super) fn encode(&self, value: &Value) -> Result<Vec<u8>> {
        self.own_encode.map_or_else(|| self.format.encode(value, &Keyring::default()), |encode| encode(value))
    }
}

static PAYLOADS: &[Payload] = &[
    Payload::new(&["Data::Dumper"], &Dumper).encoded_by(dumper::encode_terse),
    Payload::new(&["Storable"], &Storable).encoded_by(|value| NFreeze.encode(value, &Keyring::default())),
    Payload::new(&["JSON"], &Json).encoded_by(|value| json_line(&Json, value)),
    Payload::new(&["JSON::Syck"], &SYCK_JSON).encoded_by(|value| json_line(&SYCK_JSON, value)),
    Payload::new(&["YAML", "YAML::Syck"], &PerlYaml).in_lines(),
    Payload::new(&["PHP::Serialization"], &PERL_PHP),
    Payload::new(&["Bencode", "Convert::Bencode_XS"], &Bencode),
    Payload::new(&["Convert::Bencode"], &ConvertBencode),
    Payload::new(&["Data::Denter"], &Inner::<Denter>(&["Data::Denter"], PhantomData)).in_lines(),
    Payload::new(&["Data::Taxi"], &Inner::<Taxi>(&["Data::Taxi"], PhantomData)).in_lines(),
    Payload::new(&["Config::Wrest"], &Inner::<Wrest>(&["Config::Wrest"], PhantomData)).in_lines().or_empty(),
    Payload::new(&["FreezeThaw"], &Inner::<FreezeThaw>(&["FreezeThaw"], PhantomData)),
    Payload::new(&["XML::Dumper"], &Inner::<XmlDumper>(&["XML::Dumper"], PhantomData)).in_lines(),
    Payload::new(&["XML::Simple"], &Inner::<XmlSimple>(&["XML::Simple"], PhantomData)).in_lines(),
    Payload::new(&["Config::General"], &Inner::<ConfigGeneral>(&["Config::General"], PhantomData))
        .in_lines()
        .or_empty(),
];

/// A syntax that is found only inside envelopes, so its module's name stands for an extension.
struct Inner<S>(&'static [&'static str], PhantomData<S>);

impl<S: Syntax> Format for Inner<S> {
    fn extensions(&self) -> &'static [&'static str] {
        self.0
    }

    fn open(&self, bytes: Bytes, _: &Keyring) -> Result<Arc<dyn Document>> {
        S::open(bytes)
    }

    fn encode(&self, value: &Value, _: &Keyring) -> Result<Vec<u8>> {
        S::default().encode(value)
    }

    fn approximate(&self, value: &Value) -> Value {
        view::approximate(value, &|value| Some(S::stand_in(value)))
    }

    fn has_classes(&self) -> bool {
        S::HAS_CLASSES
    }

    fn complete_length(&self, text: &[u8]) -> Option<usize> {
        S::complete_length(text)
    }
}

pub(super) fn by_name(name: &str) -> Result<&'static Payload> {
    let found = PAYLOADS.iter().find(|payload| payload.names.contains(&name));
    found.ok_or_else(|| unknown_step("serializer", name, "another, such as Data::Dumper, Storable or JSON"))
}

/// JSON has line breaks only between its tokens.
fn json_line(json: &dyn Format, value: &Value) -> Result<Vec<u8>> {
    let indented = json.encode(value, &Keyring::default())?;
    Ok(indented.split(|&byte| byte == b'\n').flat_map(<[u8]>::trim_ascii_start).copied().collect())
}
