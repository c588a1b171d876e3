//! Imports run one way: between the crates, and between the files of each.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use keygate_e2e::checkout;
use proc_macro2::TokenTree;
use syn::visit::{self, Visit};

/// Lowest first. Each crate uses only those in the layers before its own.
const LAYERS: [&[&str]; 8] = [
    &["core", "body"],
    &["expression", "llm", "openapi"],
    &["policy"],
    &["snapshot", "counters", "jose"],
    &["crds"],
    &["store"],
    &["gateway", "operator", "portal", "management", "import"],
    &["cli"],
];

type Names = Vec<String>;

/// What one file names.
#[derive(Default)]
struct File {
    imports: Vec<Names>,
    /// Each name that a `use` brings in, with its path.
    aliases: BTreeMap<String, Names>,
    /// The modules that it declares and that have files of their own.
    children: Names,
    /// How many inline modules the visitor is inside.
    depth: usize,
}

fn is_for_tests(attributes: &[syn::Attribute]) -> bool {
    let mut lists = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    lists.any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

/// Each path in a `use`, with the name that it gets.
fn flatten(tree: &syn::UseTree, before: &[String]) -> Vec<(String, Names)> {
    let with = |name: &syn::Ident| [before, &[name.to_string()]].concat();
    match tree {
        syn::UseTree::Path(path) => flatten(&path.tree, &with(&path.ident)),
        syn::UseTree::Name(name) => vec![(name.ident.to_string(), with(&name.ident))],
        syn::UseTree::Rename(name) => vec![(name.rename.to_string(), with(&name.ident))],
        syn::UseTree::Glob(_) => vec![("*".into(), before.into())],
        syn::UseTree::Group(group) => {
            group.items.iter().flat_map(|tree| flatten(tree, before)).collect()
        }
    }
}

impl File {
    /// In an inline module, `super` is this file.
    fn seen_from_the_file(&self, mut path: Names) -> Names {
        path.iter_mut()
            .take(self.depth)
            .take_while(|name| *name == "super")
            .for_each(|name| *name = "self".into());
        path
    }

    fn visit_tokens(&mut self, tokens: proc_macro2::TokenStream) {
        let (mut path, mut colons) = (Names::new(), 0);
        for token in tokens {
            if matches!(&token, TokenTree::Punct(mark) if mark.as_char() == ':') {
                colons += 1;
                continue;
            }
            if std::mem::take(&mut colons) != 2 {
                self.import(std::mem::take(&mut path));
            }
            match token {
                TokenTree::Ident(name) => path.push(name.to_string()),
                TokenTree::Group(group) => self.visit_tokens(group.stream()),
                _ => {}
            }
        }
        self.import(path);
    }

    fn import(&mut self, path: Names) {
        if path.len() > 1 {
            self.imports.push(self.seen_from_the_file(path));
        }
    }
}

impl Visit<'_> for File {
    fn visit_item_mod(&mut self, module: &syn::ItemMod) {
        if is_for_tests(&module.attrs) {
            return;
        }
        self.children.extend(module.content.is_none().then(|| module.ident.to_string()));
        self.depth += 1;
        visit::visit_item_mod(self, module);
        self.depth -= 1;
    }

    /// A re-export is no import: whoever uses the name imports the file that defines it.
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        for (name, path) in flatten(&item.tree, &[]) {
            let path = self.seen_from_the_file(path);
            if matches!(item.vis, syn::Visibility::Inherited) && !is_for_tests(&item.attrs) {
                self.imports.push(path.clone());
            }
            self.aliases.entry(name).or_insert(path);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.import(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.visit_tokens(call.tokens.clone());
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

/// A crate's files, by their modules' paths.
#[derive(Default)]
struct Crate(BTreeMap<Names, File>);

impl Crate {
    fn read(&mut self, source: &Path, module: Names) {
        let place = source.join(module.join("/"));
        let files = ["mod.rs", "lib.rs", "main.rs"].map(|name| place.join(name));
        let path =
            files.into_iter().find(|path| path.exists()).unwrap_or(place.with_extension("rs"));
        let mut file = File::default();
        file.visit_file(&syn::parse_file(&std::fs::read_to_string(path).unwrap()).unwrap());
        for child in file.children.clone() {
            self.read(source, [&module[..], &[child]].concat());
        }
        self.0.insert(module, file);
    }

    /// The file that defines what `path` names in `from`. `None` if that is in another crate.
    fn resolve(&self, from: &Names, path: &[String], hops: usize) -> Option<Names> {
        let mut at = from.clone();
        for (number, name) in path.iter().enumerate() {
            match name.as_str() {
                "crate" => at.clear(),
                "super" => drop(at.pop()),
                "self" => {}
                _ if self.0[&at].children.contains(name) => at.push(name.clone()),
                _ => {
                    return match self.0[&at].aliases.get(name).filter(|_| hops < 8) {
                        Some(alias) => {
                            self.resolve(&at, &[alias, &path[number + 1..]].concat(), hops + 1)
                        }
                        None => (number > 0).then_some(at),
                    };
                }
            }
        }
        Some(at)
    }

    fn imports(&self, of: &Names) -> BTreeSet<Names> {
        let all = self.0[of].imports.iter().filter_map(|path| self.resolve(of, path, 0));
        all.filter(|imported| imported != of).collect()
    }

    /// The files that are in a cycle, or between two.
    fn cycles(&self) -> Vec<String> {
        let mut left: BTreeMap<_, _> =
            self.0.keys().map(|file| (file, self.imports(file))).collect();
        let is_at_an_end = |file: &Names, left: &BTreeMap<&Names, BTreeSet<Names>>| {
            !left[file].iter().any(|imported| left.contains_key(imported))
                || !left.values().any(|imports| imports.contains(file))
        };
        while let Some(file) = left.keys().copied().find(|file| is_at_an_end(file, &left)) {
            left.remove(file);
        }
        let describe = |(file, imports): (&&Names, &BTreeSet<Names>)| {
            let others = imports
                .iter()
                .filter(|other| left.contains_key(other))
                .map(|other| other.join("/"));
            format!("{} imports {}", file.join("/"), others.collect::<Vec<_>>().join(", "))
        };
        left.iter().map(describe).collect()
    }
}

fn cycles_in(source: &Path) -> Vec<String> {
    let mut files = Crate::default();
    files.read(source, Names::new());
    files.cycles()
}

#[test]
fn no_crate_has_an_import_cycle() {
    let names = LAYERS.concat().into_iter().chain(["e2e"]);
    let found = names.map(|name| (name, cycles_in(&checkout(name).join("src"))));
    let found: Vec<_> = found.filter(|(_, cycles)| !cycles.is_empty()).collect();
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn a_cycle_is_found_however_it_is_written() {
    for (in_b, is_a_cycle) in [
        ("use crate::a::A;", true),
        ("use super::{A as Other, c::C};", true),
        ("fn f() { crate::A::new(); }", true),
        ("fn f() { assert!(crate::a::holds()); }", true),
        ("mod inner { use super::super::a::*; }", true),
        (
            "pub(in crate::a) struct B; use other::a::A; #[cfg(test)] mod tests { use crate::A; }",
            false,
        ),
    ] {
        let source = tempfile::tempdir().unwrap();
        let root = "mod a; mod b; mod c; pub use a::A;";
        for (name, text) in [("lib", root), ("a", "use crate::b::B;"), ("b", in_b), ("c", "")] {
            std::fs::write(source.path().join(name).with_extension("rs"), text).unwrap();
        }
        assert_eq!(!cycles_in(source.path()).is_empty(), is_a_cycle, "{in_b}");
    }
}

#[test]
fn each_crate_uses_only_the_layers_below_it_and_the_lowest_do_no_io() {
    let workspace = std::fs::read_to_string(checkout("Cargo.toml")).unwrap();
    let members = workspace.lines().find(|line| line.starts_with("members")).unwrap();
    assert_eq!(members.matches(',').count(), LAYERS.concat().len(), "give each crate a layer");
    for (height, layer) in LAYERS.iter().enumerate() {
        for name in *layer {
            let manifest = std::fs::read_to_string(checkout(name).join("Cargo.toml")).unwrap();
            let product = manifest.split("[dev-dependencies]").next().unwrap();
            let used: Vec<_> =
                product.lines().filter_map(|line| line.split(['.', ' ']).next()).collect();
            for ours in used.iter().filter_map(|used| used.strip_prefix("keygate-")) {
                assert!(LAYERS[..height].concat().contains(&ours), "{name} uses {ours}");
            }
            let is_pure = height < 3 || *name == "snapshot";
            assert!(!(is_pure && used.contains(&"tokio")), "{name} uses tokio");
        }
    }
}
