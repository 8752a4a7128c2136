//! Says which of a package's own settings the build replaces.

use std::fs;
use std::path::Path;

use toml::de::{DeTable, DeValue};

const TARGET: &str = crate::build::cargo::TARGET;

/// The environment's ways to say the same. `RUSTFLAGS` is kept.
const VARIABLES: [&str; 5] = [
    "CARGO_BUILD_TARGET",
    "CARGO_BUILD_RUSTFLAGS",
    "CARGO_ENCODED_RUSTFLAGS",
    "CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_LINKER",
    "CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_RUSTFLAGS",
];

pub fn report(package: &Path) {
    let is_set =
        |name: &&str| std::env::var_os(name).is_some_and(|it| !it.is_empty() && it != TARGET);
    let mut ignored: Vec<String> = VARIABLES
        .into_iter()
        .filter(is_set)
        .map(String::from)
        .collect();
    // What the user has set for all packages says nothing of this one.
    let home = std::env::var_os("CARGO_HOME").map(Into::into);
    let home = home.or_else(|| Some(dirs::home_dir()?.join(".cargo")));
    let folders = package.ancestors().map(|folder| folder.join(".cargo"));
    for folder in folders.filter(|folder| Some(folder) != home.as_ref()) {
        for file in ["config.toml", "config"].map(|name| folder.join(name)) {
            let keys = keys_in(&fs::read_to_string(&file).unwrap_or_default());
            if !keys.is_empty() {
                ignored.push(format!("{} in {}", keys.join(", "), file.display()));
            }
        }
    }
    if !ignored.is_empty() {
        note(&ignored.join("; "));
    }
}

pub fn note(ignored: &str) {
    eprintln!(
        "stacklet: this build has its own target, flags and linker, and ignores {ignored}. \
         Flags in RUSTFLAGS are added. To keep them all, link with stacklet-ld: see docs/porting.md"
    );
}

/// The settings in a configuration file of cargo's that would have applied to a plain build.
fn keys_in(text: &str) -> Vec<String> {
    // Cargo itself reports a file that is not TOML.
    let config = DeValue::Table(DeTable::parse_recoverable(text).0.into_inner());
    let get = |path: &[&str]| {
        path.iter()
            .try_fold(&config, |table, &key| Some(table.get(key)?.get_ref()))
    };
    let target = get(&["build", "target"]).filter(|it| it.as_str() != Some(TARGET));
    let mut keys = Vec::from_iter(target.map(|_| "build.target".to_owned()));
    keys.extend(get(&["build", "rustflags"]).map(|_| "build.rustflags".to_owned()));

    let targets = get(&["target"]).and_then(DeValue::as_table);
    for name in targets.into_iter().flat_map(|table| table.keys()) {
        let name: &str = name.get_ref();
        if target.is_some() || name == TARGET || name.starts_with("cfg(") {
            let set = ["rustflags", "linker"].into_iter();
            let set = set.filter(|key| get(&["target", name, key]).is_some());
            keys.extend(set.map(|key| format!("target.{name}.{key}")));
        }
    }
    keys
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_settings_that_would_have_applied_are_named() {
        let other = "[target.aarch64-apple-darwin]\nlinker = 'ld'\n";
        assert!(keys_in(&format!("build.target = '{TARGET}'\n{other}")).is_empty());
        assert!(keys_in("[alias]\nrustflags = 'x'\n# build.target = 'y'").is_empty());
        let own = "build = { target = 'own.json', rustflags = [] }\ntarget.own.linker = 'ld'";
        assert_eq!(
            keys_in(own),
            ["build.target", "build.rustflags", "target.own.linker"]
        );
    }
}
