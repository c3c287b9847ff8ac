//! The flags that name files with secrets. A secret itself is never an argument, which `ps` would show.

use std::path::{Path, PathBuf};

use crate::error::{Error, InFile, Result};
use crate::format::Keyring;
use crate::format::perl::Envelope;

#[derive(clap::Args)]
#[command(next_help_heading = "Encryption")]
pub struct SecretArgs {
    /// The file that holds Data::Serializer's secret (one trailing newline is dropped)
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Data::Serializer's settings for new data and for data without a token, as
    /// SERIALIZER|CIPHER|DIGESTER|ENCODING|COMPRESSOR, such as 'Storable|||b64|'; add |no-token to write none
    #[arg(long, value_name = "SETTINGS")]
    envelope: Option<String>,
    /// An age identity file, to read .age files; may be repeated
    #[arg(long, value_name = "FILE")]
    identity: Vec<PathBuf>,
    /// An age public key that written .age files are also encrypted to; may be repeated
    #[arg(long, value_name = "KEY")]
    recipient: Vec<String>,
    /// A file of such keys, one a line; may be repeated
    #[arg(long, value_name = "FILE")]
    recipients_file: Vec<PathBuf>,
}

fn read(path: &Path, flag: &str) -> Result<Vec<u8>> {
    std::fs::read(path).in_file(path).map_err(|error| error.with_advice(format!("check {flag}")))
}

fn read_text(path: &Path, flag: &str) -> Result<String> {
    String::from_utf8(read(path, flag)?).map_err(|_| Error::invalid(format!("is not text; check {flag}")).in_file(path))
}

impl SecretArgs {
    pub fn keyring(&self) -> Result<Keyring> {
        let has_age_keys = self.identity.len() + self.recipient.len() + self.recipients_file.len() > 0;
        if has_age_keys && !cfg!(feature = "age") {
            return Err(Error::needs_feature("an age identity or recipient", "age"));
        }
        let secret = self.secret_file.as_ref().map(|path| {
            let bytes = read(path, "--secret-file")?;
            match bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(&bytes) {
                [] => Err(Error::invalid("is empty; put the secret in it").in_file(path)),
                secret => Ok(secret.into()),
            }
        });
        let mut recipients = self.recipient.clone();
        for path in &self.recipients_file {
            let text = read_text(path, "--recipients-file")?;
            recipients.extend(
                text.lines()
                    .map(str::trim)
                    .filter(|line| !line.is_empty() && !line.starts_with('#'))
                    .map(str::to_owned),
            );
        }
        let identities = self.identity.iter().map(|path| read_text(path, "--identity")).collect::<Result<_>>()?;
        let keyring =
            Keyring { secret: secret.transpose()?, envelope: None, identities, recipients: recipients.into() };
        let envelope = self.envelope.as_ref().map(|text| Envelope::choose(text, &keyring).map(Into::into));
        Ok(Keyring { envelope: envelope.transpose().in_file("--envelope")?, ..keyring })
    }
}
