use std::path::Path;

use persistfs::format::Recogniser;

use crate::support::mount::Mount;
use crate::*;

#[test]
fn name_and_content_choose_the_format() {
    let plain = "[a]\nk = 1\n";
    for (name, text, wanted) in [
        (".env", "A=$B\n", "dotenv"),
        (".env.production", "A=1\n", "dotenv"),
        ("etc/default/grub", "A=1\n", "dotenv"),
        ("etc/default/app.properties", "a 1\n", "properties"),
        ("setup.cfg", plain, "configparser"),
        ("tool.cfg", plain, "configparser"),
        ("tool.cfg", "[a]\nk = 1\nk = 2\n", "generic-ini"),
        ("tool.cfg", "\n", "generic-ini"),
        ("cloud.cfg", "users:\n  - default\n", "yaml"),
        ("tox.ini", plain, "rawconfigparser"),
        ("app.ini", plain, "ini"),
        ("app.ini", "[a]\nk = 1\nk = 2\n", "generic-ini"),
        ("app.ini", "[a]\nk =\n  one\n", "configparser"),
        ("app.ini", "[a]\nmemory_limit = 1\n", "php-ini"),
        ("app.ini", "[mysqld]\nskip-networking\n", "mysql"),
        ("php.ini-production", plain, "php-ini"),
        ("php/8.2/mods-available/x.ini", plain, "php-ini"),
        ("50-server.cnf", "[server]\n", "mysql"),
        ("site.cnf", "[ req ]\nprompt = no\n", "openssl"),
        ("smb.conf", plain, "samba"),
        ("shares.conf", "[global]\n   workgroup = X\n", "samba"),
        ("journald.conf", "[Journal]\n#Storage=auto\n", "systemd"),
        ("a.timer", "[Timer]\nOnCalendar=daily\n", "systemd"),
        ("org.a.service", "[D-BUS Service]\nName=a\n", "desktop"),
        ("a.desktop", plain, "desktop"),
        (".gitconfig", plain, "gitconfig"),
        ("repo.git/config", "[core]\n\tbare = true\n", "gitconfig"),
        (".editorconfig", plain, "editorconfig"),
        ("sysctl.conf", "net.ipv4.ip_forward = 1\n", "generic-ini"),
        ("sysctl.conf", "# Forwarding\n#net.ipv4.ip_forward=1\n", "generic-ini"),
        ("adduser.conf", "DHOME=/home\n", "dotenv"),
        ("containers.conf", "[engine]\nruntimes = [\"a\"]\n", "toml"),
        ("agent.conf", "name = \"a\"\nports = [1]\n", "toml"),
        ("pacman.conf", "[options]\nColor\nHoldPkg = a b\n", "generic-ini"),
        ("postgresql.auto.conf", "", "postgresql"),
        ("conf.d/tuning.conf", "work_mem = 4MB\n", "postgresql"),
        ("conf.d/web.conf", "[program:web]\ncommand = a ; why\n", "supervisor"),
        (".npmrc", "a=1\n", "npmrc"),
        (".wgetrc", "tries = 3\n", "generic-ini"),
        (".prettierrc", "semi:     false\n", "yaml"),
        ("app.conf", "db:\n  host:   a\n", "yaml"),
        ("fonts.conf", "<?xml version='1.0'?><a/>", "xml"),
        ("App.csproj", "<Project/>", "xml"),
        ("a.json5", "{\"a\": 1}", "json5"),
        (".babelrc", "// c\n{\"a\": 1}", "json"),
        (".babelrc", "{a: 1}", "json5"),
        (".prettierrc", "semi: false\n", "yaml"),
        ("Pipfile", "", "toml"),
        ("Cargo.lock", "version = 4\n", "toml"),
        ("Pipfile.lock", "{\"a\": 1}", "json"),
        ("nginx.conf", "http {\n  root /x;\n}\n", "none"),
        ("nsswitch.conf", "passwd:         files\n", "none"),
        ("krb5.conf", "[realms]\n  A = {\n    kdc = a\n  }\n", "none"),
        (".bashrc", "alias l='ls'\nexport A=1\n", "none"),
        (
            "yarn.lock",
            "# yarn lockfile v1\n\n\"a@1\":\n  version \"1\"\n  resolved \"x\"\nb@2, b@3:\n  version \"1\"\n",
            "none",
        ),
        ("app.json.lock", "", "none"),
    ] {
        let codec = Recogniser::default().recognise(Path::new(name), &text.into(), &Keyring::default()).unwrap();
        assert_eq!(codec.map_or("none".into(), |codec| codec.to_string()), wanted, "{name}: {text}");
    }
}

#[test]
fn convert_takes_the_same_names() {
    let shell = Mount::unmounted(&[("unit", "[Unit]\nAfter=a # b\nAfter=c\n"), (".env", "FROM=\"${APP}\"\n")]);
    let printed = shell.sh(r#"cd store
        persistfs convert unit - --as 'un*=systemd' --to json | jq -c .
        persistfs convert - - --from ini --to json < unit | jq -c .
        persistfs convert .env - --to json | jq -c .
        echo '{a: 1}' > a.json5; persistfs convert a.json5 b.json; jq -c . b.json
        echo '{"db": {"url": "a b"}}' | persistfs convert - app.properties 2> /dev/null; cat app.properties
        echo '{"remote": {"a": {"url": "x;y"}}}' | persistfs convert - .gitconfig; git config -f .gitconfig remote.a.url"#);
    let wanted = r#"{"Unit":{"After":["a # b","c"]}}|{"Unit":{"After":["a # b","c"]}}|{"FROM":"${APP}"}|{"a":1}|db.url=a b|x;y|"#;
    assert_eq!(printed, wanted.replace('|', "\n"));
}
