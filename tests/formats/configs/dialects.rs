use fastrand::Rng;
use persistfs::value::Step;

use super::{owner_reads, owner_reads_all};
use crate::*;

const PHP: &str = "[PHP]\nmemory_limit = 128M;note\nbare = x ; why\nquoted = \"a;b \\\"c\\\" \\d\"\nraw = 'a\\b'\n\
    joined = \"a\" b c 'd'\ndir = \"C:\\x\\\"\nlong = \"one\ntwo\"\nempty =\n\n[Date]\ndate.timezone = Europe/Oslo\n";
const GIT: &str = "# head\n[core]\n\tbare = x ; why\n\tquoted = \" a#b \"c\\t\\\\\n\tflag\n[remote \"origin\"]\n\
    \turl = git@example.org:a.git\n\tfetch = +one\n\tfetch = +two\n[alias] lg = log \\\n--graph\n[core]\n\tlate = 1\n\
    [url \"a.b/\\\"c\"]\n\tinsteadof = x\n";
const PYTHON: &str = "[main]\nbare = Issue #5 fix ; all\nquoted: \u{a0}\"q\"\ndeps =\n    one\n    # why\n\n    two>=2\n\n; next\n\
    [other]\n  indented = 1\n  too = 2\n";
const SYSTEMD: &str = "[Unit]\nDescription=a # b \\\n# skipped\n  c ; \"d\"\n\n[Service]\nExecStart=/bin/true\n\
    Environment=A=1\n; why\nEnvironment=B=2\n";
const MYSQL: &str = "# head\n[mysqld]\nbare = x # why\nquoted = \"a#b\\n\\\\\"\nskip-networking\nplugin = a\nplugin = b\n\
    dir = C:\\dir\\sx\n[client]\nuser='me'\n[mysqld]\nlate=1\n";
const SAMBA: &str = "; head\n[global]\n   workgroup = HOME\n   server string = a # b ;  c \\\n     d\n\tx:bare = 1\n\
    x:quoted = \"q\"\n\n[my share]\n   path = /tmp\n";
const DESKTOP: &str = "# head\n[Desktop Entry]\nbare=a # b;\nquoted = \"q\"\\s\\n\\\\ \nName[de]=Größe\n";
const EDITORCONFIG: &str = "root = true\n\n# C\n[*.[ch]]\nbare = a#b\nquoted = \"q\" ; why\n";
const OPENSSL: &str = "# head\n[ req ]\nbare\t= a b # why\nquoted = \"a # \\\"b\" c\\#\\n\n0.long = a\\\nb\n";
const NPM: &str = "; head\n@a:registry=https://x/\n//x/:_authToken=a\\#b\nbare = x\nquoted=\" a\\n\"\nnoted=a#why\n";
const SUPERVISOR: &str = "[program:a] ; [why]\nbare = sh -c \"a;b\" ; why\nquoted=\"q\"\nempty = ; why\n\
    environment = A=\"1\", # why\n    B=\"2\"\n";
const POSTGRESQL: &str = "# head\nx.bare = on\t# why\nx.quoted 'it''s \\'\\101\\n'\nx.unit=128MB\n";
const PROPERTIES: &str = "# head\n! too\nbare = a # b \nquoted:\"q\"\nspaced  a=b\nlong = one, \\\n    two\n\
    a\\ b\\:c=\\u00e9\\uD83D\\uDE00\\t\\x\nalone\n";
const DOTENV: &str = "# head\nexport bare=x # why\nquoted=\"a # b\"\nraw='$a \\b'\nlong=\"one\ntwo\"\nempty=\n";

#[rustfmt::skip]
const AWKWARD: &[&str] = &[
    "", "plain", "two words", "a;b", "a ; b", ";a", "a#b", "Issue #5 fix", "a # b", "#fff", "wow!", "!x", "(on)|~x", "a=b",
    "=a", ":a", "a: b", "$HOME", "${HOME}", "$(id)", "`id`", "5$", "50%", "%s", "C:\\new\\table", "a\\", "a\\\\", "\\\"",
    "it's", "say \"hi\"", "\"a\"", "'a'", "\"\"", "it's \"both\"", "it's $5", " lead", "trail ", "a  b", "a\tb", "one\ntwo",
    "\none\n\ntwo", "a\"\nb", "a'\"\nb", "a\n#b", "a\n", "a\rb", "yes", "Off", "null", "E_ALL", "PHP_VERSION", "007", "1.10", "é€😀",
    "[a]", "{a}", "a&b", "^a", "http://x/?a=1&b=2#c", "\\u0041", "a\\;b",
];

/// The awkward values, and random ones of the characters that dialects care about.
fn texts() -> Vec<String> {
    let (mut rng, alphabet) = (Rng::with_seed(16), Vec::from_iter(";#$%!\\\"'`={}()~:an \n".chars()));
    let random = (0..300).map(|_| (0..rng.usize(1..6)).map(|_| rng.choice(&alphabet).unwrap()).collect());
    AWKWARD.iter().map(|text| (*text).to_owned()).chain(random).collect()
}

fn put(at: &str, text: &str) -> Op {
    Op::Set(path(at), Value::string(text))
}

#[track_caller]
fn assert_same(ours: &Value, theirs: &Value, file: &[u8]) {
    for (step, child) in ours.children().filter(|_| theirs.is_container()) {
        assert_same(child, theirs.child(&step).unwrap_or(&Value::Bool(false)), file);
    }
    assert_eq!(ours, theirs, "in:\n{}", String::from_utf8_lossy(file));
}

/// Writes every text to a new key, over a bare value and over a quoted one, all in one file.
/// Returns that file and the texts that were refused.
fn with_every_text(dialect: &str, sample: &str, prefix: &str, texts: &[String]) -> (Arc<dyn Document>, Vec<String>) {
    let (mut old_ops, mut new_ops, mut refused) = (Vec::new(), Vec::new(), Vec::new());
    let small = open(dialect, sample);
    for (number, text) in texts.iter().enumerate() {
        let outcomes = ["new", "bare", "quoted"].map(|key| edit(&small, &[put(&format!("{prefix}{key}"), text)]));
        if let Some(Err(error)) = outcomes.iter().find(|outcome| outcome.is_err()) {
            assert!(error.to_string().starts_with("key "), "{dialect} gives no reason for {text:?}: {error}");
            refused.push(text.clone());
            continue;
        }
        // Where the dialect has quotes, this old value gets them.
        old_ops.extend([("b", "x"), ("q", "x # y")].map(|(kind, old)| put(&format!("{prefix}{kind}{number}"), old)));
        new_ops.extend(["b", "q", "n"].map(|kind| put(&format!("{prefix}{kind}{number}"), text)));
    }
    old_ops.retain(|op| edit(&small, std::slice::from_ref(op)).is_ok());
    let before = edit(&small, &old_ops).unwrap();
    let after = edit(&before, &new_ops).unwrap();
    assert_eq!(*after.value(), applied(before.value(), &new_ops));
    (after, refused)
}

#[track_caller]
fn check_against_owner(dialect: &str, sample: &str, prefix: &str, may_refuse: fn(&str) -> bool) {
    let (document, refused) = with_every_text(dialect, sample, prefix, &texts());
    assert_eq!(Vec::from_iter(refused.iter().filter(|text| !may_refuse(text))), [""; 0], "refused without need");
    assert_same(document.value(), &owner_reads(dialect, document.bytes()), document.bytes());
}

fn needs_quotes(text: &str) -> bool {
    text.trim() != text || text.contains(['\n', '\r'])
}

#[test]
fn php_reads_what_we_write() {
    check_against_owner("php-ini", PHP, "PHP/", |_| false);
}

#[test]
fn git_reads_what_we_write() {
    check_against_owner("gitconfig", GIT, "core/", |_| false);
}

#[test]
fn configparser_reads_what_we_write() {
    fn is_lost(text: &str) -> bool {
        text.ends_with('\n') || text.split('\n').any(needs_quotes) || text.contains("\n#") || text.contains("\n;")
    }
    check_against_owner("rawconfigparser", PYTHON, "main/", is_lost);
    assert_refused(edit(&open("configparser", PYTHON), &[put("main/bare", "50%")]), "write %%");
    let doubled = edited_text("configparser", PYTHON, &[put("main/bare", "50%% of %(quoted)s")]);
    assert_eq!(owner_reads("configparser", doubled).at(&path("main/bare")), Some(&Value::string("50% of \"q\"")));
}

#[test]
fn mysql_reads_what_we_write() {
    check_against_owner("mysql", MYSQL, "mysqld/", |_| false);
}

#[test]
fn samba_reads_what_we_write() {
    check_against_owner("samba", SAMBA, "global/x:", |text| {
        needs_quotes(text) || text.ends_with('\\') || text.contains("  ")
    });
}

#[test]
fn glib_reads_what_we_write() {
    check_against_owner("desktop", DESKTOP, "Desktop Entry/", |_| false);
}

#[test]
fn editorconfig_reads_what_we_write() {
    check_against_owner("editorconfig", EDITORCONFIG, "*.[ch]/", |text| {
        needs_quotes(text) || text == "\"\"" || [" #", " ;"].iter().any(|mark| format!(" {text}").contains(mark))
    });
}

#[test]
fn openssl_reads_what_we_write() {
    check_against_owner("openssl", OPENSSL, "req/", |_| false);
}

#[test]
fn npm_reads_what_we_write() {
    // To npm, `null` is no string however it is quoted.
    let texts = Vec::from_iter(texts().into_iter().filter(|text| text != "null"));
    let (document, refused) = with_every_text("npmrc", NPM, "", &texts);
    assert_eq!(refused, [""; 0]);
    assert_same(document.value(), &owner_reads("npmrc", document.bytes()), document.bytes());
}

#[test]
fn supervisor_reads_what_we_write() {
    check_against_owner("supervisor", SUPERVISOR, "program:a/", |text| {
        let has_comment = [" #", " ;", "\n#", "\n;"].iter().any(|mark| format!(" {text}").contains(mark));
        has_comment || text.contains('%') || text.ends_with('\n') || text.split('\n').any(needs_quotes)
    });
}

#[test]
fn postgresql_reads_what_we_write() {
    check_against_owner("postgresql", POSTGRESQL, "x.", |_| false);
}

#[test]
fn postgresql_gets_single_quotes_around_all_but_words_and_numbers() {
    let text = "port = 5432\t# why\nDateStyle 'it''s \\'\\101\\n'\ninclude 'a'\ninclude = 'b'\n";
    let wanted = r#"{"port": "5432", "DateStyle": "it's 'A\n", "include": ["a", "b"]}"#;
    assert_eq!(*open("postgresql", text).value(), json(wanted));
    for bare in ["on", "128MB", "-1", "0.9"] {
        assert_eq!(edited_text("postgresql", text, &[put("port", bare)]), text.replace("5432", bare));
    }
    for (value, inside) in
        [("", ""), ("a.b", "a.b"), ("1.5GB", "1.5GB"), ("it's \"C:\\\" #\n", "it''s \"C:\\\\\" #\\n")]
    {
        let wanted = text.replace("5432", &format!("'{inside}'"));
        assert_eq!(edited_text("postgresql", text, &[put("port", value)]), wanted);
    }
    assert_refused(edit(&open("postgresql", text), &[put("datestyle", "x")]), "another spelling");
}

#[test]
fn a_new_variable_does_not_go_into_a_shell_s_block() {
    let text = edited_text("dotenv", "A=1\nif false; then\n  B=2\nfi\n", &[put("C", "3")]);
    assert_eq!(owner_reads("shell", text), json(r#"{"A": "1", "C": "3"}"#));
}

#[test]
fn a_value_never_takes_in_the_keys_below_it() {
    for first in ["C:\\", "a \\", "pa$(ss", "(sad face", "`a"] {
        let text = format!("A={first}\nB=b:)\nC=c`\n");
        assert_eq!(open("dotenv", &text).value().at(&path("A")), Some(&Value::string(first)));
        assert_eq!(edited_text("dotenv", &text, &[put("A", "1")]), "A=1\nB=b:)\nC=c`\n");
    }
    assert_eq!(*open("dotenv", "A=$(a\nB=`one\n two`\n").value(), json(r#"{"A": "$(a", "B": "`one\n two`"}"#));
    for text in ["A=\"C:\\dir\\\"\nB=\"b\"\n", "A='a\nC=1\nexport B=''\n"] {
        assert_refused(try_open("dotenv", text), "not closed before the next assignment");
    }
    for dialect in ["dotenv", "properties", "npmrc", "systemd"] {
        for text in ["A=\"a\"\rB=\"b\"\r", "A=a\rB='b'\r"] {
            assert_refused(try_open(dialect, text), "carriage return");
        }
    }
}

#[test]
fn ini_of_no_known_dialect_follows_the_file_s_habits() {
    let (plain, quoting, mixed) =
        ("[a]\nk = 1\n", "[a]\nk = 1\nq = \"x\"\n", "[a]\nk = 1\nq = \"x\"\nt = Issue #5 fix\n");
    for (text, value, spelled, warning) in [
        (plain, "D:\\data\\", "D:\\data\\", ""),
        (plain, "\\\\host\\share\\", "\\\\host\\share\\", ""),
        (plain, "${HOME}", "${HOME}", "php-ini"),
        (quoting, "wow!", "\"wow!\"", "configparser"),
        (mixed, "wow!", "wow!", "php-ini"),
    ] {
        let edited = edit(&open("ini", text), &[put("a/k", value)]).unwrap();
        assert_eq!(*edited.bytes(), text.replace("= 1", &format!("= {spelled}")));
        assert_eq!(edited.warnings().concat().rsplit_once('=').map_or("", |(_, dialect)| dialect), warning, "{value}");
    }
    assert_refused(edit(&open("ini", mixed), &[put("a/k", "x ; y")]), "--as");
    assert_refused(edit(&open("ini", plain), &[put("a/k", "x\\")]), "--as");
    assert_eq!(*open("generic-ini", "[a[0]]\nk = \"one\ntwo\"\nj = 1\n").value(), json(r#"{"a[0]": {"j": "1"}}"#));
}

#[test]
fn a_new_name_may_have_the_marks_that_the_file_s_names_have() {
    for (dialect, name) in [("dotenv", "db.url"), ("ini", "db:url")] {
        let text = format!("{name}=1\n");
        assert_eq!(edited_text(dialect, &text, &[put(&format!("{name}2"), "2")]), format!("{text}{name}2=2\n"));
        assert_refused(edit(&open(dialect, "a=1\n"), &[put(name, "2")]), "use db_url");
    }
}

#[test]
fn java_reads_what_we_write() {
    let odd_names = AWKWARD[1..].iter().map(|name| Op::Set(vec![Step::Key((*name).into())], Value::string("x")));
    let sample = edited_text("properties", PROPERTIES, &Vec::from_iter(odd_names));
    check_against_owner("properties", &sample, "", |_| false);
}

#[test]
fn systemd_reads_what_we_write() {
    let sample = open("systemd", SYSTEMD);
    let texts = ["a # b ; c", "$HOME ${X} wow!", "\"q\" it's", "C:\\new\\\\", "50% or 50%"];
    let mut documents = texts.map(|text| edit(&sample, &[put("Unit/Description", text)]).unwrap()).to_vec();
    documents.extend([
        edit(&sample, &[put("Service/Environment/2", "C=3"), remove("Service/Environment/0")]).unwrap(),
        sample.clone(),
    ]);
    let files = Vec::from_iter(documents.iter().map(|document| document.bytes()));
    for (document, read) in documents.iter().zip(owner_reads_all("systemd", &files)) {
        assert_eq!(applied(document.value(), &[remove("Service/ExecStart")]), read);
    }
    for (text, reason) in
        [("a\\", "backslash"), (" a", "spaces"), ("a\nb", "one line"), ("a%20b", "%2"), ("100%done", "%d")]
    {
        assert_refused(edit(&sample, &[put("Unit/Description", text)]), reason);
    }
    for (text, warnings) in [("date +%m", 1), ("a%b", 1), ("%h/a-%i.log 100%%done", 0)] {
        assert_eq!(edit(&sample, &[put("Unit/Description", text)]).unwrap().warnings().len(), warnings, "{text}");
    }
}

#[test]
fn the_shell_reads_every_env_value_and_python_all_that_get_no_warning() {
    let (document, refused) = with_every_text("dotenv", DOTENV, "", &texts());
    assert_eq!(refused, [""; 0]);
    assert_same(document.value(), &owner_reads("shell", document.bytes()), document.bytes());

    let is_quiet = |text: &String| edit(&open("dotenv", DOTENV), &[put("new", text)]).unwrap().warnings().is_empty();
    let (quiet, warned): (Vec<String>, Vec<String>) = texts().into_iter().partition(is_quiet);
    let is_hard = |text: &String| text.contains(['\'', '\\', '\r']) || text.contains("${");
    assert!(warned.iter().all(is_hard) && quiet.contains(&"it's".into()), "{warned:?}");
    let (document, _) = with_every_text("dotenv", DOTENV, "", &quiet);
    assert_same(document.value(), &owner_reads("dotenv", document.bytes()), document.bytes());
}

#[test]
fn env_files_show_references_as_written_and_keep_other_lines() {
    let text = "APP=x\nFROM=\"${APP} <a@b>\"\nURL=http://$APP/a # why\nSPACED = a b\nset -a\nWIN=C:\\dir\nKEY=\"a\\nb\"\n\
        NOW=\"$(date \"+%F %T\")\"\nLIST=(\n  a\n  B=1\n)\nAPP=y\n";
    let wanted = r#"{"APP": ["x", "y"], "FROM": "${APP} <a@b>", "URL": "http://$APP/a", "SPACED": "a b", "WIN": "C:\\dir",
        "KEY": "a\nb", "NOW": "$(date \"+%F %T\")", "LIST": "(\n  a\n  B=1\n)"}"#;
    assert_eq!(*open("dotenv", text).value(), json(wanted));
    for (op, old, new) in [
        (put("URL", "https://$APP/$APPS"), "http://$APP/a", r#""https://$APP/\$APPS""#),
        (put("FROM", "$OTHER"), "\"${APP} <a@b>\"", "'$OTHER'"),
        (rename("FROM", "SENDER"), "FROM", "SENDER"),
        (remove("LIST"), "LIST=(\n  a\n  B=1\n)\n", ""),
    ] {
        assert_eq!(edited_text("dotenv", text, &[op]), text.replace(old, new));
    }
}

#[test]
fn each_edit_changes_only_its_own_lines() {
    let levels = "error_reporting = E_ALL\nshow = On\nlog = ${DIR}/a\nextension = a\n[other]\n";
    let includes = "[a]\nk = 1\n!includedir /etc/x/\n[b]\n";
    let routes = "[Route]\nGateway=a\n\n[Route]\nGateway=b\n";
    let colours = "[color]\n\tdiff = auto\n[color \"diff\"]\n\tmeta = red\n";
    for (dialect, text, ops, old, new) in [
        ("php-ini", PHP, vec![put("PHP/memory_limit", "1G")], "128M;", "1G ;"),
        (
            "php-ini",
            levels,
            vec![put("error_reporting", "E_ALL & ~(E_NOTICE | 8)")],
            "E_ALL",
            "E_ALL & ~(E_NOTICE | 8)",
        ),
        ("php-ini", levels, vec![put("show", "Off")], "On", "Off"),
        ("php-ini", levels, vec![put("log", "${DIR}/b")], "${DIR}/a", "\"${DIR}/b\""),
        ("php-ini", levels, vec![set("extension", r#"["a", "b"]"#)], "= a\n", "= a\nextension = b\n"),
        ("php-ini", "a = On\n[s]\n", vec![remove("a"), put("s/a", "On")], "a = On\n[s]\n", "[s]\na = On\n"),
        ("gitconfig", GIT, vec![rename("remote/origin", "up")], "\"origin\"", "\"up\""),
        ("gitconfig", GIT, vec![put("remote/origin/fetch/2", "+x")], "+two\n", "+two\n\tfetch = +x\n"),
        ("gitconfig", GIT, vec![put("core/flag", "false")], "flag", "flag = false"),
        (
            "gitconfig",
            GIT,
            vec![set("remote/b.c", r#"{"url": "u"}"#)],
            "of = x\n",
            "of = x\n\n[remote \"b.c\"]\n\turl = u\n",
        ),
        ("gitconfig", colours, vec![put("color/\"diff\"/meta", "blue")], "red", "blue"),
        ("gitconfig", colours, vec![remove("color/diff")], "\tdiff = auto\n", ""),
        ("configparser", PYTHON, vec![put("main/deps", "\nnew\ntwo>=2")], "one\n    # why\n\n", "new\n    # why\n"),
        ("configparser", PYTHON, vec![put("other/new", "a\nb")], "too = 2\n", "too = 2\n  new = a\n      b\n"),
        ("systemd", SYSTEMD, vec![remove("Service/Environment/0")], "Environment=A=1\n", ""),
        ("systemd", routes, vec![put("Route/0/Metric", "5")], "=a\n", "=a\nMetric=5\n"),
        ("systemd", routes, vec![set("Route/2", r#"{"Gateway": "c"}"#)], "=b\n", "=b\n\n[Route]\nGateway=c\n"),
        ("mysql", includes, vec![remove("a")], "[a]\nk = 1\n", ""),
        ("mysql", includes, vec![put("b/skip-grant-tables", "")], "[b]\n", "[b]\nskip-grant-tables\n"),
        ("mysql", MYSQL, vec![put("mysqld/skip-networking", "0")], "networking", "networking = 0"),
        ("desktop", "[a]\nk=x\\;y;z\n", vec![put("a/k", "x\\;y;w")], ";z", ";w"),
        ("properties", PROPERTIES, vec![put("long", "é")], "one, \\\n    two", "\\u00E9"),
        ("generic-ini", "[a]\nflag\nk = 1\nk = 2\nsome words\n", vec![put("a/k/1", "3")], "2", "3"),
    ] {
        for newline in ["\n", "\r\n"] {
            let wanted = text.replacen(old, new, 1).replace('\n', newline);
            assert_eq!(edited_text(dialect, &text.replace('\n', newline), &ops), wanted, "{ops:?}");
        }
    }
}

#[test]
fn what_the_owner_would_misread_is_refused_with_the_reason() {
    for (dialect, text, op, reason) in [
        ("php-ini", PHP, put("PHP/yes", "1"), "use yes_"),
        ("php-ini", PHP, set("PHP/bare", "[1, 2]"), "may keep only one"),
        ("gitconfig", GIT, put("core/a_b", "1"), "use a-b"),
        ("gitconfig", GIT, put("core/BARE", "1"), "another spelling"),
        ("gitconfig", GIT, put("top", "1"), "must be in a section"),
        ("configparser", PYTHON, put("main/Bare", "1"), "another spelling"),
        ("samba", SAMBA, put("global/ServerString", "1"), "another spelling"),
        ("mysql", MYSQL, put("mysqld/bare", &"x".repeat(5000)), "cuts off"),
        ("ini", "[a]\nk = 1\n", put("a/k", "x ; y"), "--as"),
    ] {
        assert_refused(edit(&open(dialect, text), &[op]), reason);
    }
    for format in
        registry::CONFIG_FORMATS.iter().filter(|format| matches!(format.family(), "ini" | "env" | "properties"))
    {
        assert_refused(try_open(format.name(), "<<<<<<< ours\na=1\n=======\na=2\n>>>>>>> theirs\n"), "merge conflict");
    }
}
