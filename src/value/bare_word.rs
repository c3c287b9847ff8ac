//! Bare words: `yes`, `Off` and their kin, as they stand in YAML without quotes. They are strings to
//! us and to YAML 1.2, but booleans to a YAML 1.1 reader such as Ansible, so they must stay unquoted
//! wherever they are moved. A bare word is a string whose text points into `WORDS`, and so is an
//! ordinary string to all code that does not ask.

use super::{Text, Value};

static WORDS: [&str; 16] =
    ["yes", "Yes", "YES", "no", "No", "NO", "on", "On", "ON", "off", "Off", "OFF", "y", "Y", "n", "N"];

impl Value {
    /// A boolean or a bare word, if a YAML 1.1 reader takes `text` without quotes for a boolean.
    pub(crate) fn yaml_boolean(text: &str) -> Option<Self> {
        match text {
            "true" | "True" | "TRUE" => Some(Self::Bool(true)),
            "false" | "False" | "FALSE" => Some(Self::Bool(false)),
            _ if text.len() > 3 => None,
            _ => WORDS.iter().find(|word| **word == text).map(|word| Self::String(Text::new_static(word))),
        }
    }

    pub(crate) fn is_bare_word(&self) -> bool {
        let Self::String(text) = self else { return false };
        text.len() <= 3 && WORDS.iter().any(|word| std::ptr::eq(*word, text.as_str()))
    }
}
