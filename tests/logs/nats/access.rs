//! URLs, TLS and logins.

use std::fs;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use nkeys::KeyPair;
use serde_json::{Value, json};

use super::*;
use crate::servers::Servers;
use crate::support::certificates::certify;
use crate::support::port::Port;

#[track_caller]
fn works(url: &str, options: &NatsOptions) {
    let log = log_in(&try_connect(url, options).unwrap(), "e.log");
    append(&log, "1\n");
    assert_eq!(unread(&log, "a"), "1\n");
}

#[test]
fn bad_urls_and_flags_say_what_to_do() {
    let (port, empty) = (Port::reserve(), tempfile::NamedTempFile::new().unwrap());
    let server = port.address();
    for (url, words) in [
        (format!("http://{server}/p"), "not a NATS URL"),
        ("nats:///p".to_owned(), "a host and a port"),
        (format!("nats://{server}/"), "no prefix"),
        (format!("nats://app:hunter2@{server}/p"), "--nats-password-file"),
    ] {
        assert!(!fails(try_connect(&url, &with_timeout(1)), ErrorKind::Invalid, words).contains("hunter2"));
    }
    let (url, file) = (format!("nats://{server},nats://{server}/p"), || Some(empty.path().to_owned()));
    for (options, words) in [
        (NatsOptions { user: Some("app".into()), ..with_timeout(1) }, "give both"),
        (NatsOptions { creds_file: file(), ..with_timeout(1) }, "no credentials"),
        (NatsOptions { ca_file: file(), ..with_timeout(1) }, "no certificate"),
        (NatsOptions { max_age: Some(Duration::ZERO), ..with_timeout(1) }, "--nats-max-age"),
        (with_timeout(0), "--nats-timeout"),
    ] {
        fails(try_connect(&url, &options), ErrorKind::Invalid, words);
    }
    fails(try_connect(&url, &with_timeout(30)), ErrorKind::Unavailable, "refused");
    let servers = Servers::start(1);
    fails(
        try_connect(&servers.url("p"), &NatsOptions { replicas: Some(3), ..with_timeout(30) }),
        ErrorKind::Unavailable,
        "--nats-replicas",
    );
}

#[test]
fn tls_checks_both_sides_and_a_password_comes_from_a_file() {
    let folder = tempfile::tempdir().unwrap();
    let subjects = [("ca", "/CN=ca"), ("other-ca", "/CN=other"), ("server", "/O=s"), ("client", "/O=c")];
    subjects.iter().for_each(|(name, subject)| certify(folder.path(), name, subject));
    let file = |name: &str| Some(folder.path().join(name));
    let settings = format!(
        "tls {{ ca_file: '{0}/ca.crt', cert_file: '{0}/server.crt', key_file: '{0}/server.key', verify: true, timeout: 30 }}
         authorization {{ timeout: 30, users: [{{ user: app, password: open-sesame, permissions: {{
             publish: ['p.>', '$KV.persistfs_p.>', '$JS.API.STREAM.>', '$JS.API.DIRECT.GET.>']
             subscribe: ['p.changed', '_INBOX.>'] }} }}] }}",
        folder.path().display()
    );
    let servers = Servers::start_with(1, &settings);
    [("right", "open-sesame\n"), ("wrong", "hunter2")]
        .iter()
        .for_each(|(name, text)| fs::write(file(name).unwrap(), text).unwrap());
    let good = NatsOptions {
        ca_file: file("ca.crt"),
        cert_file: file("client.crt"),
        key_file: file("client.key"),
        user: Some("app".into()),
        password_file: file("right"),
        ..with_timeout(60)
    };
    let url = servers.url("p");
    works(&url, &good);
    let wrong = fails(
        try_connect(&url, &NatsOptions { password_file: file("wrong"), ..good.clone() }),
        ErrorKind::Denied,
        "--nats-password-file",
    );
    assert!(!wrong.contains("hunter2"));
    fails(
        try_connect(&url, &NatsOptions { ca_file: file("other-ca.crt"), ..good.clone() }),
        ErrorKind::Unavailable,
        "UnknownIssuer",
    );
    fails(
        try_connect(&url, &NatsOptions { cert_file: None, key_file: None, ..good.clone() }),
        ErrorKind::Unavailable,
        "--nats-cert-file",
    );
    // The password must not go to a server that offers no TLS.
    let plain = Servers::start(1);
    fails(try_connect(&plain.url("p"), &good), ErrorKind::Unavailable, "TLS");
}

fn token(issuer: &KeyPair, subject: &KeyPair, claims: Value) -> String {
    let header = json!({"typ": "JWT", "alg": "ed25519-nkey"});
    let body = json!({"iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "nats": claims});
    let signed = [header, body].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

#[test]
fn a_credentials_file_logs_in() {
    let (operator, system, account) = (KeyPair::new_operator(), KeyPair::new_account(), KeyPair::new_account());
    let limits = ["subs", "data", "payload", "conn", "disk_storage", "mem_storage", "streams", "consumer"];
    let unlimited = json!({"type": "account", "version": 2, "limits": Value::from_iter(limits.map(|name| (name, -1)))});
    let settings = format!(
        "operator: {}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{ {1}: {}, {}: {} }}",
        token(&operator, &operator, json!({"type": "operator", "version": 2})),
        system.public_key(),
        token(&operator, &system, json!({"type": "account", "version": 2})),
        account.public_key(),
        token(&operator, &account, unlimited)
    );
    let servers = Servers::start_with(1, &settings);
    let signed_by = |issuer: &KeyPair| {
        let (user, file) = (KeyPair::new_user(), servers.folder().join("user.creds"));
        let jwt = token(issuer, &user, json!({"type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1}));
        let part = |name: &str, text: &str| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n");
        fs::write(&file, part("NATS USER JWT", &jwt) + &part("USER NKEY SEED", &user.seed().unwrap())).unwrap();
        NatsOptions { creds_file: Some(file), ..with_timeout(60) }
    };
    works(&servers.url("p"), &signed_by(&account));
    fails(try_connect(&servers.url("p"), &signed_by(&KeyPair::new_account())), ErrorKind::Denied, "--nats-creds-file");
}
