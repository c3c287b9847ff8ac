//! The names of config files, and what each says about a file's format.

use std::path::Path;
use std::sync::LazyLock;

use crate::format::{Format, dotenv, ini, json, plist, properties, toml, xml, yaml};

/// What is added to the name of a file that is to be copied or filled in.
#[rustfmt::skip]
const SAMPLE_SUFFIXES: &[&str] = &[
    ".example", ".sample", ".dist", ".template", ".default", ".in", ".local", "-dist",
];

#[derive(Clone, Copy)]
pub enum Hint {
    Format(&'static dyn Format),
    /// INI, in a dialect that the content must show, or else this one.
    Ini(&'static dyn Format),
    /// JSON, or something else for a tool that takes several formats in one name.
    Rc,
    Lock,
    /// A name that programs use for any syntax at all.
    Conf,
}

/// `*` stands for any start or end of a name, and a `/` for the folder above.
#[rustfmt::skip]
static NAMES: &[(&str, Hint)] = &[
    ("pubspec.lock podfile.lock chart.lock requirements.lock stack.yaml.lock pixi.lock", Hint::Format(&yaml::Yaml)),
    ("*.lock", Hint::Lock),
    (".env .env.* .env-* *.env .flaskenv .envrc os-release lsb-release default/* sysconfig/*", Hint::Format(&dotenv::DOTENV)),
    ("*.properties *.prefs", Hint::Format(&properties::PROPERTIES)),
    ("*.json5", Hint::Format(&json::Json5)),
    ("*.jsonc *.code-workspace *.code-snippets *.webmanifest *.jsonld *.geojson *.ipynb *.tfstate .watchmanconfig \
      .arcconfig", Hint::Format(&json::Json)),
    ("*.plist *.entitlements *.mobileconfig *.stringsdict *.xcprivacy *.xcsettings *.tmlanguage *.tmtheme",
        Hint::Format(&plist::Plist)),
    ("*.csproj *.vbproj *.fsproj *.vcxproj *.sqlproj *.wixproj *.shproj *.pyproj *.njsproj *.sfproj *.dcproj *.esproj \
      *.proj *.projitems *.props *.targets *.nuspec *.pubxml *.resx *.slnx *.ruleset *.runsettings *.vsixmanifest \
      *.vcxproj.filters *.csproj.user *.vcxproj.user *.pom *.iml", Hint::Format(&xml::Xml)),
    ("pipfile .cargo/config .cargo/credentials", Hint::Format(&toml::Toml)),
    (".clang-format .clang-tidy .clangd .yamllint .ansible-lint .kube/config *.cff", Hint::Format(&yaml::Yaml)),
    (".editorconfig *.editorconfig .globalconfig", Hint::Format(&ini::EDITORCONFIG)),
    ("gitconfig *.gitconfig .gitconfig* .gitmodules .lfsconfig .gitreview .git/config git/config config.worktree",
        Hint::Format(&ini::GIT)),
    ("php.ini* php-*.ini .user.ini php-fpm.conf pool.d/*.conf php-fpm.d/*.conf", Hint::Format(&ini::PHP)),
    ("setup.cfg alembic.ini .pydistutils.cfg", Hint::Format(&ini::CONFIGPARSER)),
    ("tox.ini pytest.ini mypy.ini .mypy.ini .flake8 .pycodestyle .pylintrc pylintrc .coveragerc .isort.cfg .pypirc \
      pip.conf pip.ini .bumpversion.cfg .hgrc hgrc ansible.cfg .aws/config .aws/credentials entry_points.txt *.repo",
        Hint::Format(&ini::RAW_CONFIGPARSER)),
    ("my.cnf .my.cnf my.ini mariadb.cnf", Hint::Format(&ini::MYSQL)),
    ("postgresql*.conf recovery.conf", Hint::Format(&ini::POSTGRESQL)),
    ("supervisord.conf", Hint::Format(&ini::SUPERVISOR)),
    (".npmrc npmrc", Hint::Format(&ini::NPM)),
    ("smb.conf", Hint::Format(&ini::SAMBA)),
    ("openssl*.cnf openssl.conf", Hint::Format(&ini::OPENSSL)),
    ("*.desktop *.directory *.theme mimeapps.list *.nmconnection *.flatpakref *.flatpakrepo", Hint::Format(&ini::DESKTOP)),
    ("*.service *.socket *.timer *.target *.mount *.automount *.swap *.path *.slice *.scope *.device *.network *.netdev \
      *.link *.nspawn *.container *.volume", Hint::Ini(&ini::SYSTEMD)),
    ("*.cnf", Hint::Ini(&ini::MYSQL)),
    ("*.ini", Hint::Ini(&ini::GENERIC)),
    (".*rc", Hint::Rc),
    ("*.conf *.cfg *.config config", Hint::Conf),
];

struct Pattern {
    folder: Option<&'static str>,
    start: &'static str,
    /// `None` if there is no `*`.
    end: Option<&'static str>,
    hint: Hint,
}

/// Taken apart once, since a listing asks about every name.
static PATTERNS: LazyLock<Vec<Pattern>> = LazyLock::new(|| {
    let each =
        |&(patterns, hint): &(&'static str, Hint)| patterns.split_whitespace().map(move |it| Pattern::new(it, hint));
    let mut all: Vec<Pattern> = NAMES.iter().flat_map(each).collect();
    // A file's own name says more than the folder that it is in.
    all.sort_by_key(|pattern| pattern.start.is_empty() && pattern.end == Some(""));
    all
});

impl Pattern {
    fn new(text: &'static str, hint: Hint) -> Self {
        let (folder, name) = text.split_once('/').map_or((None, text), |(folder, name)| (Some(folder), name));
        let (start, end) = name.split_once('*').map_or((name, None), |(start, end)| (start, Some(end)));
        Self { folder, start, end, hint }
    }

    fn matches(&self, folder: &str, name: &str) -> bool {
        let has_name = match self.end {
            // Most patterns fail at the last letter, which is cheaper than comparing texts.
            Some(end) if end.bytes().last().is_some_and(|last| name.bytes().last() != Some(last)) => false,
            Some(end) => name.strip_prefix(self.start).is_some_and(|rest| rest.ends_with(end)),
            None => name == self.start,
        };
        has_name && self.folder.is_none_or(|wanted| wanted == folder)
    }
}

/// `name` is the file's name without its layers.
pub fn hint(path: &Path, name: &str) -> Option<Hint> {
    let folder = path.parent().and_then(Path::file_name).unwrap_or_default().to_string_lossy();
    let find = |name: &str| PATTERNS.iter().find(|pattern| pattern.matches(&folder, name));
    let name = name.to_ascii_lowercase();
    let original = || find(SAMPLE_SUFFIXES.iter().find_map(|suffix| name.strip_suffix(suffix))?);
    find(&name).or_else(original).map(|pattern| pattern.hint)
}
