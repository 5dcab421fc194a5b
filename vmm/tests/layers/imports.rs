//! Finding out from a crate's sources which of its top-level modules use which.

use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// Fails unless each module in the folder `sources` is one of `layers`, and uses only earlier ones.
/// A name that `lib.rs` re-exports is refused too, since it hides the layer that it is from.
pub fn assert_layered(sources: &str, layers: &[&str]) {
    let rank = |name: &str| layers.iter().position(|layer| *layer == name);
    let mut faults = Vec::new();
    for file in rust_files(sources.as_ref()) {
        let path = file.strip_prefix(sources).unwrap().with_extension("");
        let parts = path.iter().map(|part| part.to_str().unwrap());
        let module: Vec<_> = parts.filter(|&part| part != "mod").collect();
        if module == ["lib"] {
            continue;
        }
        let own = rank(module[0]).unwrap_or_else(|| panic!("{} is in no layer", file.display()));
        for name in top_level_names(&fs::read_to_string(&file).unwrap(), module.len()) {
            if rank(&name).is_none_or(|used| used > own) {
                faults.push(format!("{} uses crate::{name}", file.display()));
            }
        }
    }
    let faults = faults.join("\n");
    assert!(faults.is_empty(), "the order is {layers:?}, but\n{faults}");
}

fn rust_files(path: &Path) -> Vec<PathBuf> {
    if path.is_dir() {
        let entries = path.read_dir().unwrap().map(|entry| entry.unwrap().path());
        return entries.flat_map(|entry| rust_files(&entry)).collect();
    }
    let is_rust = path.extension().is_some_and(|it| it == "rs");
    Vec::from_iter(is_rust.then(|| path.to_owned()))
}

/// What `source`, a module `depth` levels below the crate's root, takes from that root.
pub fn top_level_names(source: &str, depth: usize) -> Vec<String> {
    let mut names = Vec::new();
    scan(source.parse().unwrap(), depth, None, &mut names);
    names
}

/// `prefix` is the depth of the module that paths start from, inside the braces of a `use`.
fn scan(tokens: TokenStream, depth: usize, prefix: Option<usize>, names: &mut Vec<String>) {
    let tokens: Vec<_> = tokens.into_iter().collect();
    // The depth that the path being read has led to, while it has had only `crate` and `super`.
    let mut at = prefix;
    for (index, token) in tokens.iter().enumerate() {
        if let TokenTree::Group(group) = token {
            let is_module = group.delimiter() == Delimiter::Brace
                && matches!(&tokens[..index], [.., TokenTree::Ident(word), _] if word == "mod");
            let depth = depth + usize::from(is_module);
            scan(group.stream(), depth, at.take(), names);
            continue;
        }
        at = match token.to_string().as_str() {
            ":" => at,
            "," => prefix,
            "crate" => Some(0),
            "super" => Some(at.unwrap_or(depth) - 1),
            name => {
                names.extend((at == Some(0)).then(|| name.to_owned()));
                None
            }
        };
    }
}
