//! URLs, TLS, logins, and servers that are not etcd.

use std::fs;
use std::path::PathBuf;

use crate::cluster::{Cluster, Port};
use crate::proxy::{Proxy, Verdict};
use crate::support::certificates::certify;
use crate::*;

fn open(url: &str, options: &EtcdOptions) -> Result<EtcdStore> {
    EtcdStore::connect(url, options, 0o600)
}

/// The user `app`, with the password `open-sesame`, may use the prefix `state/`.
fn require_login(cluster: &mut Cluster) {
    cluster.ctl(&["user", "add", "app:open-sesame"]);
    let commands = "user add root:secret,user grant-role root root,role add app,user grant-role app app,\
                    role grant-permission app --prefix readwrite state/,auth enable";
    commands.split(',').for_each(|command| drop(cluster.ctl(&command.split(' ').collect::<Vec<_>>())));
    cluster.client_flags.push("--user=root:secret".into());
}

fn login(folder: &Path, password: &str, options: EtcdOptions) -> EtcdOptions {
    let file = folder.join(format!("password-{}", password.len()));
    fs::write(&file, password).unwrap();
    EtcdOptions { user: Some("app".into()), password_file: Some(file), ..options }
}

#[test]
fn bad_urls_and_flags_say_what_to_do() {
    let port = Port::reserve();
    let (member, options) = (port.address(), with_timeout(1));
    for (url, words) in [
        ("etcd:///state".to_owned(), "a host and a port"),
        ("etcd://:/state".to_owned(), "a host and a port"),
        (format!("etcd://{member},/state"), "a host and a port"),
        (format!("etcd://{member}"), "no key prefix"),
        (format!("etcd://app:hunter2@{member}/state"), "--etcd-password-file"),
    ] {
        assert!(!fails(open(&url, &options), ErrorKind::Invalid, words).to_string().contains("hunter2"));
    }
    let (url, empty) = (format!("etcd://{member}/state"), tempfile::NamedTempFile::new().unwrap());
    let (file, user) = (|| Some(PathBuf::from(empty.path())), || Some("app".to_owned()));
    for (options, words) in [
        (EtcdOptions { user: user(), ..with_timeout(1) }, "give both"),
        (EtcdOptions { key_file: file(), ..with_timeout(1) }, "give both"),
        (EtcdOptions { user: user(), password_file: file(), ..with_timeout(1) }, "no password"),
        (EtcdOptions { ca_file: file(), ..with_timeout(1) }, "no certificate"),
        (with_timeout(0), "--etcd-timeout"),
    ] {
        fails(open(&url, &options), ErrorKind::Invalid, words);
    }
    is_unavailable(|| open(&url, &options), &format!("{member}: connection refused"));
}

#[test]
fn other_servers_are_refused_and_redirects_are_not_followed() {
    let cluster = Cluster::start(1);
    let proxy = Proxy::start(&cluster);
    let redirect = format!("307 Temporary Redirect\r\nlocation: http://{}/v3/kv/range", cluster.address(0));
    for (head, words) in [(redirect, "HTTP 307"), ("200 OK".into(), "not one that etcd gives")] {
        proxy.rule(move |_| {
            Verdict::Answer(format!("HTTP/1.1 {head}\r\nconnection: close\r\ncontent-length: 2\r\n\r\n{{}}"))
        });
        is_unavailable(|| open(&proxy.url("state"), &with_timeout(1)), words);
    }
}

#[test]
fn a_gateway_that_is_off_and_tls_that_is_not_wanted_are_named() {
    let cluster = Cluster::start_with(1, &["--enable-grpc-gateway=false"], &[]);
    let url = cluster.url("state");
    is_unavailable(|| open(&url, &with_timeout(1)), "--enable-grpc-gateway");
    is_unavailable(|| open(&url.replace("etcd:", "etcds:"), &with_timeout(1)), "does not use TLS");
}

#[test]
fn a_token_from_before_a_restore_is_given_up() {
    let folder = tempfile::tempdir().unwrap();
    let mut cluster = Cluster::start_with(1, &["--bcrypt-cost=4"], &[]);
    require_login(&mut cluster);
    cluster.put("state/a", "saved");
    cluster.ctl(&["snapshot", "save", "backup"]);
    // The token is to name a place in etcd's log that the restored cluster does not reach by itself.
    let options = login(folder.path(), "open-sesame", with_timeout(3));
    let earlier = patiently(|| open(&cluster.url("state"), &options)).unwrap();
    (0..40).for_each(|round| drop(write_patiently(&earlier, "a", &round.to_string())));
    drop(earlier);
    let store = patiently(|| open(&cluster.url("state"), &options)).unwrap();
    cluster.restore_only_member("backup");
    sees(&store, "a", Some("saved"));
    write_patiently(&store, "a", "again");
    assert_eq!(cluster.get("state/a").unwrap(), b"again");
}

#[test]
fn tls_checks_both_sides() {
    let folder = tempfile::tempdir().unwrap();
    let subjects =
        [("ca", "/CN=ca"), ("other-ca", "/CN=other"), ("server", "/O=s"), ("client", "/O=c"), ("named", "/CN=app")];
    subjects.iter().for_each(|(name, subject)| certify(folder.path(), name, subject));
    let flags = |text: &str| text.replace('=', &format!("={}/", folder.path().display()));
    let server = flags("--client-cert-auth\n--trusted-ca-file=ca.crt\n--cert-file=server.crt\n--key-file=server.key");
    let client = flags("--cacert=ca.crt\n--cert=client.crt\n--key=client.key");
    let server: Vec<&str> = server.lines().chain(["--bcrypt-cost=4"]).collect();
    let mut cluster = Cluster::start_with(1, &server, &client.lines().collect::<Vec<_>>());
    let file = |name: &str| Some(folder.path().join(name));
    let tls = |ca, certificate, key, seconds| EtcdOptions {
        ca_file: file(ca),
        cert_file: file(certificate),
        key_file: file(key),
        ..with_timeout(seconds)
    };

    let (url, good) = (cluster.url("state"), tls("ca.crt", "client.crt", "client.key", 30));
    let store = open(&url, &good).unwrap();
    write(&store, "a", "1");
    assert_eq!(cluster.get("state/a").unwrap(), b"1");
    cluster.put("state/a", "2");
    sees(&store, "a", Some("2"));

    let anonymous = EtcdOptions { ca_file: file("ca.crt"), ..with_timeout(1) };
    is_unavailable(|| open(&url, &anonymous), "--etcd-cert-file");
    is_unavailable(|| open(&url, &with_timeout(1)), "needs TLS answers, so give --etcd-ca-file");
    is_unavailable(|| open(&url, &tls("other-ca.crt", "client.crt", "client.key", 1)), "UnknownIssuer");
    is_unavailable(|| open(&url.replace("etcd:", "etcds:"), &with_timeout(1)), "UnknownIssuer");
    // No server listens there: the pair is checked before any connection.
    let closed_port = Port::reserve();
    for url in [&url, &format!("etcd://{}/state", closed_port.address())] {
        fails(open(url, &tls("ca.crt", "client.crt", "server.key", 30)), ErrorKind::Invalid, "usable pair");
    }

    require_login(&mut cluster);
    write(&open(&url, &login(folder.path(), "open-sesame", good)).unwrap(), "a", "3");
    let mut mount = support::mount::Mount::unmounted(&[]);
    fs::write(folder.path().join("password"), "open-sesame\n").unwrap();
    let files = flags("--etcd-ca-file=ca.crt\n--etcd-cert-file=client.crt\n--etcd-key-file=client.key");
    let password = flags("--etcd-password-file=password");
    mount.start_on(
        &url,
        &files.lines().chain([&*password, "--etcd-user=app", "--etcd-timeout=30s"]).collect::<Vec<_>>(),
    );
    mount.sh("/bin/echo 'k: 1' > mnt/app.yaml");
    assert_eq!(cluster.get("state/app.yaml").unwrap(), b"k: 1\n");
    let named = login(folder.path(), "open-sesame", tls("ca.crt", "named.crt", "named.key", 30));
    fails(open(&url, &named), ErrorKind::Denied, "common name");
}

#[test]
fn a_login_is_renewed_when_etcd_forgets_it() {
    let folder = tempfile::tempdir().unwrap();
    let mut cluster = Cluster::start_with(1, &["--bcrypt-cost=4"], &[]);
    require_login(&mut cluster);
    let (url, good) = (cluster.url("state"), login(folder.path(), "open-sesame\n", with_timeout(6)));
    fails(open(&url, &with_timeout(30)), ErrorKind::Denied, "requires a login");
    fails(patiently(|| open(&cluster.url("elsewhere"), &good)), ErrorKind::Denied, "permission denied");
    let wrong = fails(
        open(&url, &login(folder.path(), "hunter2", with_timeout(30))),
        ErrorKind::Denied,
        "authentication failed",
    );
    assert!(!wrong.to_string().contains("hunter2"));

    let store = patiently(|| open(&url, &good)).unwrap();
    let hold = patiently(|| store.try_hold(Path::new("a"), false)).unwrap().unwrap();
    write_patiently(&store, "a", "1");
    drop(hold);
    // Setting a password ends the user's tokens, as their expiry does.
    let set_password =
        |line: &str| cluster.ctl_with_input(&["user", "passwd", "app", "--interactive=false"], line.as_bytes());
    set_password("other\n");
    support::eventually("the refusal shows", || {
        store.trouble().is_some_and(|why| why.contains("authentication failed"))
    });
    set_password("open-sesame\n");
    write_patiently(&store, "a", "2");
    cluster.put("state/a", "3");
    sees(&store, "a", Some("3"));
    assert_eq!(store.trouble(), None);
}

#[test]
fn an_expired_token_is_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let mut cluster = Cluster::start_with(1, &["--bcrypt-cost=4", "--auth-token-ttl=1"], &[]);
    require_login(&mut cluster);
    // With so long a timeout, no check on the cluster keeps the token in use.
    let store = open(&cluster.url("state"), &login(folder.path(), "open-sesame", with_timeout(60))).unwrap();
    write(&store, "a", "1");
    std::thread::sleep(Duration::from_millis(2500));
    write(&store, "a", "2");
    assert_eq!(cluster.get("state/a").unwrap(), b"2");
}
