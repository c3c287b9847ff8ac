//! `Sample`: a config file's text, for the cases where its name leaves the format or dialect open.

use std::path::Path;

use super::names::Hint;
use crate::format::assignments::Dialect;
use crate::format::text::{Charset, DecodedText};
use crate::format::{Bytes, Format, Keyring, dotenv, ini, json, toml, xml, yaml};
use crate::value::Value;

const SYSTEMD_UNIT_SECTIONS: &str = "Unit Service Install Socket Timer Mount";
const SYSTEMD_SECTIONS: &str =
    "Journal Manager Login Resolve Time Sleep Coredump PStore Match Network Slice OOM Upload";
const MYSQL_SECTIONS: &str = "mysql mysqld mysqld_safe mysqldump mariadb mariadbd mariadb-client client-server galera";
const OPENSSL_SECTIONS: &str = "req ca CA_default v3_ca v3_req req_distinguished_name alt_names openssl_init";
const PYTHON_SECTIONS: &str =
    "DEFAULT metadata options bdist_wheel egg_info loggers alembic app:main Definition INCLUDES";
const RAW_PYTHON_SECTIONS: &str = "tox testenv pytest tool:pytest flake8 mypy isort pycodestyle";
const PHP_KEYS: &str = "extension zend_extension memory_limit error_reporting display_errors max_execution_time \
    upload_max_filesize post_max_size date.timezone short_open_tag include_path pm.max_children";
const PHP_PREFIXES: &str = "opcache. xdebug. apc. session.save_ php_value[ php_admin_ php_flag[";
const POSTGRESQL_KEYS: &str =
    "listen_addresses shared_buffers shared_preload_libraries work_mem wal_level effective_cache_size log_line_prefix";
const KEY_FILE_SECTIONS: [&str; 6] = ["Desktop Entry", "D-BUS Service", "Icon Theme", "LightDM", "Seat:*", "ifupdown"];
const SAMBA_KEYS: [&str; 6] = ["workgroup", "server string", "server role", "guest ok", "valid users", "browseable"];

pub struct Sample<'a> {
    path: &'a Path,
    bytes: &'a Bytes,
    charset: Option<Charset>,
    /// Text in an unknown encoding still shows its syntax, and opening it then names the trouble.
    text: String,
}

fn is_among(word: &str, words: &str) -> bool {
    words.split_whitespace().any(|known| known == word)
}

fn is_ini_line(line: &str) -> bool {
    line.contains('=') || line.trim_start().starts_with(['[', '!', '.']) || line.starts_with("include")
}

impl<'a> Sample<'a> {
    pub fn new(path: &'a Path, bytes: &'a Bytes, charset: Option<Charset>) -> Self {
        let decoded = DecodedText::decode_in(bytes, charset).map(|text| text.as_str().to_owned());
        let text = decoded.unwrap_or_else(|_| String::from_utf8_lossy(bytes).into_owned());
        Self { path, bytes, charset, text }
    }

    pub fn format(&self, hint: Hint) -> Option<&'static dyn Format> {
        match hint {
            Hint::Format(format) => Some(format),
            Hint::Ini(usual) => Some(self.dialect().unwrap_or(usual)),
            // It parses as YAML, but means something else.
            Hint::Lock if self.text.contains("# yarn lockfile v1") => None,
            Hint::Lock => self.json().or_else(|| self.holding_keys(&toml::Toml)).or_else(|| self.yaml()),
            Hint::Rc => self.json().or_else(|| self.yaml()).or_else(|| self.sectioned()).or_else(|| self.flat()),
            Hint::Conf if self.text.trim().is_empty() => Some(&ini::GENERIC),
            Hint::Conf => self
                .json()
                .or_else(|| self.xml())
                .or_else(|| self.sectioned())
                .or_else(|| self.flat())
                .or_else(|| self.yaml().filter(|_| !self.is_table())),
        }
    }

    /// The lines that are not comments, with their indentation.
    fn lines(&self) -> impl Iterator<Item = &str> {
        self.text.lines().filter(|line| !line.trim().is_empty() && !line.trim_start().starts_with(['#', ';']))
    }

    fn sections(&self) -> impl Iterator<Item = &str> {
        self.lines().filter_map(|line| Some(line.trim_start().strip_prefix('[')?.rsplit_once(']')?.0.trim()))
    }

    /// Names and values as they are written, with the blanks around the sign.
    fn assignments(&self) -> impl Iterator<Item = (&str, &str)> {
        self.lines().filter_map(|line| line.trim_start().split_once('='))
    }

    fn has_section(&self, names: &str) -> bool {
        self.sections().any(|section| is_among(section, names))
    }

    fn has_key(&self, is_wanted: impl Fn(&str) -> bool) -> bool {
        self.assignments().any(|(name, _)| is_wanted(name.trim_end()))
    }

    fn is_in_folder(&self, is_wanted: impl Fn(&str) -> bool) -> bool {
        self.path.iter().rev().skip(1).take(4).any(|folder| is_wanted(&folder.to_string_lossy()))
    }

    fn value_in(&self, format: &dyn Format) -> Option<Value> {
        Some(format.open_in(self.bytes.clone(), self.charset, &Keyring::default()).ok()?.value().clone())
    }

    fn holding_keys(&self, format: &'static dyn Format) -> Option<&'static dyn Format> {
        self.value_in(format).is_some_and(|value| value.child_count() > 0).then_some(format)
    }

    /// A file that starts as JSON is taken for that even if it is broken, so that the error is told.
    fn json(&self) -> Option<&'static dyn Format> {
        let first = self.text.trim_start().chars().next().filter(|first| "{[/".contains(*first))?;
        let formats: [&'static dyn Format; 2] = [&json::Json, &json::Json5];
        let opens = |format: &&'static dyn Format| self.value_in(*format).is_some_and(|value| value.is_container());
        formats.into_iter().find(opens).or((first == '{').then_some(&json::Json))
    }

    fn xml(&self) -> Option<&'static dyn Format> {
        let start = self.text.trim_start();
        (start.starts_with("<?xml") || start.starts_with('<') && self.holding_keys(&xml::Xml).is_some())
            .then_some(&xml::Xml)
    }

    /// Much text is YAML by chance, but then its keys are not single words.
    fn yaml(&self) -> Option<&'static dyn Format> {
        let Value::Map(map) = self.value_in(&yaml::Yaml)? else { return None };
        let is_word = |key: &str| !key.contains([' ', '=', '(', '\t']);
        map.iter().next().is_some_and(|(key, _)| is_word(key)).then_some(&yaml::Yaml)
    }

    /// Whether values stand in a column and nothing is nested, as in nsswitch.conf.
    fn is_table(&self) -> bool {
        self.lines().any(|line| line.contains(":\t") || line.contains(":   "))
            && !self.lines().any(|line| line.starts_with(' '))
    }

    /// TOML, if the values are spelled as in no INI file.
    fn toml(&self) -> Option<&'static dyn Format> {
        let is_typed = |(name, value): (&str, &str)| name.ends_with(' ') && value.trim_start().starts_with(['"', '[']);
        self.assignments().any(is_typed).then(|| self.holding_keys(&toml::Toml))?
    }

    /// INI with at least one section, in a file that could be anything.
    fn sectioned(&self) -> Option<&'static dyn Format> {
        self.sections().next()?;
        if let Some(dialect) = self.marked_dialect() {
            return Some(dialect);
        }
        if let Some(toml) = self.toml() {
            return Some(toml);
        }
        let is_cfg = self.path.extension().is_some_and(|extension| extension == "cfg");
        let is_plain = || {
            let has_comment = self.assignments().any(|(_, value)| value.contains(" ;") || value.contains("\t;"));
            let is_flat = |section: &Value| matches!(section, Value::Map(keys) if keys.iter().all(|(_, one)| !one.is_container()));
            !has_comment
                && self.value_in(&ini::CONFIGPARSER).is_some_and(|all| all.children().all(|(_, one)| is_flat(one)))
        };
        let usual = || if is_cfg && is_plain() { &ini::CONFIGPARSER } else { &ini::GENERIC };
        let likely = self.likely_dialect().unwrap_or_else(usual);
        // Kerberos and others open blocks with braces, which are not sections.
        let has_blocks = self.lines().any(|line| line.trim() == "}");
        let explains = |dialect: &&Dialect| dialect.explains(self.bytes, self.charset) || self.lines().all(is_ini_line);
        let generic = Some(&ini::GENERIC).filter(|_| !self.has_continuation());
        let dialect = [likely].into_iter().chain(generic).find(explains)?;
        (!has_blocks || self.has_continuation()).then_some(dialect)
    }

    /// Nothing but `name = value` lines.
    fn flat(&self) -> Option<&'static dyn Format> {
        let is_assignment = |line: &str| {
            let name = line.split_once('=').map(|(name, _)| name.trim().trim_start_matches("export "));
            name.is_some_and(|name| !name.is_empty() && !name.contains([' ', '\t', '(', '{', '<']))
        };
        // A file of nothing but comments shows its syntax in the settings that it leaves turned off.
        let examples = self.text.lines().filter_map(|line| line.strip_prefix(['#', ';'])).map(str::trim_start);
        let mut lines = Vec::from_iter(self.lines().map(str::trim_start));
        if lines.is_empty() {
            lines.extend(examples.filter(|line| is_assignment(line)));
        }
        lines.first().filter(|_| lines.iter().all(|line| is_assignment(line)))?;
        let is_variable = |(name, value): (&str, &str)| {
            let name = name.trim_start_matches("export ");
            let is_name = name.chars().all(|one| one.is_ascii_alphanumeric() || one == '_');
            is_name && !value.starts_with(' ') && (name.to_ascii_uppercase() == name || value.starts_with(['"', '\'']))
        };
        let is_near_postgresql =
            self.has_key(|name| is_among(name, POSTGRESQL_KEYS)) || self.is_in_folder(|folder| folder == "postgresql");
        Some(if is_near_postgresql && ini::POSTGRESQL.explains(self.bytes, self.charset) {
            &ini::POSTGRESQL
        } else if lines.iter().filter_map(|line| line.split_once('=')).all(is_variable) {
            &dotenv::DOTENV
        } else {
            self.dialect().or_else(|| self.toml()).unwrap_or(&ini::GENERIC)
        })
    }

    /// The best reader for an INI file whose name gives `named`. Without any sign of its owner, a
    /// file is held to the syntax that all readers share for as long as it keeps to that.
    pub fn ini(&self, named: &'static dyn Format) -> &'static dyn Format {
        let dialect = Some(named).filter(|named| named.name() != "ini").or_else(|| self.dialect());
        let opens = |format: &&'static dyn Format| self.value_in(*format).is_some();
        dialect.into_iter().chain([&ini::Ini as &dyn Format]).find(opens).or(dialect).unwrap_or(&ini::GENERIC)
    }

    /// The dialect of an INI file, if its content or its folder shows one that can read it.
    fn dialect(&self) -> Option<&'static dyn Format> {
        let dialect: &'static dyn Format = self.marked_dialect().or_else(|| self.likely_dialect())?;
        self.value_in(dialect).map(|_| dialect)
    }

    /// By the sections and keys that only one program has.
    fn marked_dialect(&self) -> Option<&'static Dialect> {
        let is_tight = || self.assignments().all(|(name, _)| !name.ends_with(' '));
        let is_ini = self.path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("ini"));
        let is_php_key = |name: &str| {
            is_among(name, PHP_KEYS) && (name != "extension" || self.sections().next().is_none())
                || name.ends_with("[]")
                || PHP_PREFIXES.split(' ').any(|prefix| name.starts_with(prefix))
        };
        let is_git = || {
            (self.sections().any(|section| section.ends_with('"') && section.contains(" \""))
                || self.has_section("core user alias") && self.lines().any(|line| line.starts_with('\t')))
                && ini::GIT.explains(self.bytes, self.charset)
        };
        Some(if self.sections().any(|section| KEY_FILE_SECTIONS.contains(&section)) {
            &ini::DESKTOP
        } else if self.has_section(SYSTEMD_UNIT_SECTIONS) && (!is_ini || self.has_key(|name| name == "ExecStart"))
            || self.has_section(SYSTEMD_SECTIONS) && !is_ini && is_tight()
        {
            &ini::SYSTEMD
        } else if self.has_section("mysqld mysqld_safe mariadbd")
            || self.has_section(MYSQL_SECTIONS) && self.path.extension().is_some_and(|extension| extension == "cnf")
            || self.lines().any(|line| line.starts_with("!include"))
        {
            &ini::MYSQL
        } else if self.has_section(OPENSSL_SECTIONS) && !is_ini || self.has_key(|name| name == "openssl_conf") {
            &ini::OPENSSL
        } else if self.has_section("PHP") || self.has_key(is_php_key) || self.text.contains("<?php") {
            &ini::PHP
        } else if self.has_section("global homes printers") && self.has_key(|name| SAMBA_KEYS.contains(&name)) {
            &ini::SAMBA
        } else if self.sections().any(|section| section == "supervisord" || section.starts_with("program:")) {
            &ini::SUPERVISOR
        } else if self.has_section(RAW_PYTHON_SECTIONS) {
            &ini::RAW_CONFIGPARSER
        } else {
            return is_git().then_some(&ini::GIT);
        })
    }

    fn likely_dialect(&self) -> Option<&'static Dialect> {
        let is_python = self.has_section(PYTHON_SECTIONS) && !self.assignments().any(|(_, value)| value.contains(" ;"))
            || self.has_continuation()
            || self.assignments().any(|(_, value)| value.contains("%(") && value.contains(")s"));
        if is_python && self.sections().next().is_some() {
            Some(&ini::CONFIGPARSER)
        } else if self.text.contains("; priority=") || self.is_in_folder(|folder| is_among(folder, "php php.d php-fpm"))
        {
            Some(&ini::PHP)
        } else if self.is_in_folder(|folder| folder == "systemd" || folder.ends_with(".service.d")) {
            Some(&ini::SYSTEMD)
        } else if self.is_in_folder(|folder| is_among(folder, "lightdm NetworkManager")) {
            Some(&ini::DESKTOP)
        } else {
            self.is_in_folder(|folder| folder == "samba").then_some(&ini::SAMBA)
        }
    }

    /// Whether a line is indented under an assignment, and is not plainly another one.
    fn has_continuation(&self) -> bool {
        let indent = |line: &str| line.len() - line.trim_start().len();
        self.lines().zip(self.lines().skip(1)).any(|(above, line)| {
            let is_key = above.contains(['=', ':']) && !above.trim_start().starts_with('[');
            let is_open = !above.ends_with('{') && (above.trim_end().ends_with(['=', ':']) || !line.contains(" = "));
            is_key && is_open && indent(line) > indent(above)
        })
    }
}
