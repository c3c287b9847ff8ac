//! `Payload`: the serializers that an envelope's token can name, each with the format that reads it.

use super::envelope::unknown_step;
use crate::error::Result;
use crate::format::bencode::Bencode;
use crate::format::json::Json;
use crate::format::perl::{Dumper, Storable, dumper, storable};
use crate::format::phpser::PhpSer;
use crate::format::{Format, Keyring};
use crate::value::Value;

type Encode = fn(&Value) -> Result<Vec<u8>>;

pub struct Payload {
    names: &'static [&'static str],
    pub format: &'static dyn Format,
    /// Writes new data as the Perl module expects it, which is not always as a view has it.
    pub encode: Encode,
    pub ends_in_newline: bool,
    pub may_be_empty: bool,
}

const fn payload(names: &'static [&'static str], format: &'static dyn Format, encode: Encode) -> Payload {
    Payload { names, format, encode, ends_in_newline: false, may_be_empty: false }
}

static PAYLOADS: &[Payload] = &[
    payload(&["Data::Dumper"], &Dumper, dumper::encode_terse),
    payload(&["Storable"], &Storable, storable::nfreeze),
    payload(&["JSON", "JSON::Syck"], &Json, json_line),
    payload(&["PHP::Serialization"], &PhpSer, |value| PhpSer.encode(value, &Keyring::default())),
    payload(&["Bencode", "Convert::Bencode", "Convert::Bencode_XS"], &Bencode, |value| {
        Bencode.encode(value, &Keyring::default())
    }),
];

pub fn by_name(name: &str) -> Result<&'static Payload> {
    let found = PAYLOADS.iter().find(|payload| payload.names.contains(&name));
    found.ok_or_else(|| unknown_step("serializer", name, "another, such as Data::Dumper, Storable or JSON"))
}

/// JSON has line breaks only between its tokens.
fn json_line(value: &Value) -> Result<Vec<u8>> {
    let indented = Json.encode(value, &Keyring::default())?;
    Ok(indented.split(|&byte| byte == b'\n').flat_map(<[u8]>::trim_ascii_start).copied().collect())
}
