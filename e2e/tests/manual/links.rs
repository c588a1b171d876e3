//! Links within the checkout. Those to other sites are not followed.

use std::path::Path;

use keygate_e2e::{Run, checkout, tool};
use regex::Regex;

use crate::page::Page;

/// As GitHub makes them.
fn anchors(page: &Page) -> Vec<String> {
    let headings = page.prose().filter_map(|line| line.strip_prefix('#')?.split_once(' '));
    let is_kept = |c: &char| c.is_alphanumeric() || matches!(c, '-' | '_');
    let anchor =
        |title: &str| title.to_lowercase().replace(' ', "-").chars().filter(is_kept).collect();
    headings.map(|(_, title)| anchor(title)).collect()
}

fn targets(page: &Page) -> Vec<String> {
    let link = Regex::new(r"\]\(([^)]*)\)").unwrap();
    let all = page
        .prose()
        .flat_map(|line| Vec::from_iter(link.captures_iter(line).map(|found| found[1].to_owned())));
    all.filter(|target| !target.starts_with("https://")).collect()
}

fn broken(page: &Page) -> Vec<String> {
    let leads_somewhere = |target: &String| {
        let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
        let path = Path::new(&page.path).with_file_name(file).display().to_string();
        let has_anchor = |page: &Page| anchors(page).iter().any(|own| own == anchor);
        match file {
            "" => has_anchor(page),
            _ => checkout(&path).exists() && (anchor.is_empty() || has_anchor(&Page::read(&path))),
        }
    };
    let broken = targets(page).into_iter().filter(|target| !leads_somewhere(target));
    broken.map(|target| format!("{}: {target}", page.path)).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    assert_eq!(Vec::from_iter(Page::all().iter().flat_map(broken)), [""; 0]);
    let text =
        "# A `b`\n[1](#a-b) [2](#c) [3](none.md) [4](gateway.md#none) [5](../LICENSE)".into();
    assert_eq!(broken(&Page { path: "docs/test.md".into(), text }).len(), 3);
}

#[test]
fn the_readme_lists_every_page() {
    let listed = targets(&Page::read("README.md"));
    for page in Page::all().iter().filter(|page| page.path.starts_with("docs/")) {
        assert!(listed.contains(&page.path), "{}", page.path);
    }
}

#[test]
fn the_architecture_names_only_files_and_folders_that_exist() {
    let (page, path) =
        (Page::read("docs/architecture.md"), Regex::new(r"`([a-z0-9_/]+(/|\.rs))`").unwrap());
    let mut find = tool("find");
    let files = find
        .current_dir(checkout(""))
        .words(". -path ./target -prune -o -name *.rs -print")
        .run()
        .ok();
    let named =
        Vec::from_iter(path.captures_iter(&page.text).map(|found| format!("/{}", &found[1])));
    assert!(named.len() > 30);
    assert_eq!(Vec::from_iter(named.iter().filter(|name| !files.contains(*name))), [""; 0]);
}
