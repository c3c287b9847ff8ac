//! Certificates for servers and clients on loopback.

use std::path::Path;
use std::process::Command;

/// Makes `NAME.crt` and `NAME.key`, signed by `ca` unless the name ends in "ca".
pub fn certify(folder: &Path, name: &str, subject: &str) {
    let mut openssl = Command::new("openssl");
    openssl.current_dir(folder).args("req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(' '));
    openssl.args(["-subj", subject, "-keyout", &format!("{name}.key"), "-out", &format!("{name}.crt")]);
    if !name.ends_with("ca") {
        openssl.args("-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE".split(' '));
        openssl.args(["-addext", "subjectAltName=IP:127.0.0.1"]);
    }
    let output = openssl.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
