//! The README and `docs/`, followed as a reader would. `docs/development.md` says how to write a
//! block so that it runs here.

mod links;
mod output;
mod page;
mod reader;

use keygate_e2e::{Run, checkout, keygate};
use serde_json::{Value, json};

use crate::page::{Page, Step};
use crate::reader::{Reader, Setting};

macro_rules! pages {
    ($($test:ident: $path:literal in $setting:ident,)*) => {
        const FOLLOWED: &[&str] = &[$($path),*];

        mod works_as_shown {
            $(#[test]
            fn $test() {
                super::follow($path, super::Setting::$setting);
            })*
        }
    };
}

pages! {
    readme: "README.md" in Checkout,
    tutorial: "docs/tutorial.md" in Checkout,
    publishers: "docs/publishers.md" in Cluster,
    consumers: "docs/consumers.md" in Cluster,
    policies: "docs/policies.md" in Checkout,
    limits: "docs/limits.md" in Checkout,
    client_certificates: "docs/client-certificates.md" in Checkout,
    other_proxies: "docs/other-proxies.md" in Cluster,
    tracing: "docs/tracing.md" in Cluster,
    expressions: "docs/expressions.md" in Checkout,
    bodies: "docs/bodies.md" in Checkout,
    backends: "docs/backends.md" in Cluster,
    llm: "docs/llm.md" in Checkout,
    portal: "docs/portal.md" in Cluster,
    automation: "docs/automation.md" in Cluster,
    usage: "docs/usage.md" in Cluster,
    leaked_keys: "docs/leaked-keys.md" in Cluster,
    azure: "docs/azure.md" in Cluster,
    install: "docs/install.md" in EmptyCluster,
    portal_install: "docs/portal-install.md" in Cluster,
    portal_sign_in: "docs/portal-sign-in.md" in Cluster,
    redis: "docs/redis.md" in Cluster,
    gitops: "docs/gitops.md" in ClusterWithArgoCd,
    operations: "docs/operations.md" in Cluster,
    troubleshooting: "docs/troubleshooting.md" in Cluster,
    commands: "docs/commands.md" in Checkout,
    recipes: "examples/policies/README.md" in Checkout,
}

fn follow(path: &str, setting: Setting) {
    let (page, mut reader) = (Page::read(path), Reader::new(setting));
    let steps = page.steps();
    assert!(steps.iter().any(|(_, step)| !matches!(step, Step::NotRun(_))), "{path} runs nothing");
    let faults = steps.iter().filter_map(|(line, step)| {
        reader.take(step).err().map(|fault| format!("{path}:{line}: {fault}"))
    });
    let faults: Vec<_> = faults.collect();
    assert!(faults.is_empty(), "\n{}", faults.join("\n\n"));
}

#[test]
fn no_other_page_has_a_command_or_a_manifest_that_is_not_marked() {
    for page in Page::all().iter().filter(|page| !FOLLOWED.contains(&page.path.as_str())) {
        // Its commands are the benchmarks themselves.
        if page.path != "docs/performance.md" {
            let unmarked =
                page.steps().into_iter().find(|(_, step)| !matches!(step, Step::NotRun(_)));
            assert_eq!(unmarked.map(|(line, _)| line), None, "add {} to `pages!`", page.path);
        }
    }
}

#[test]
fn every_policy_has_an_example() {
    let mut definitions = keygate_crds::definitions().into_iter();
    let api = definitions.find(|definition| definition["spec"]["names"]["kind"] == "Api").unwrap();
    let at =
        "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/policies/properties";
    let examples = ["docs/policies.md", "docs/limits.md", "docs/bodies.md"]
        .into_iter()
        .flat_map(|path| Page::read(path).steps())
        .filter_map(|(_, step)| {
            let Step::Policies(policies) = step else { return None };
            Some(policies)
        });
    let examples: Vec<_> = examples.collect();
    for list in ["inbound", "outbound", "onError"] {
        let kinds = api.pointer(at).unwrap()[list]["items"]["properties"].as_object().unwrap();
        assert!(kinds.len() > 3);
        for kind in kinds.keys().filter(|kind| *kind != "when") {
            let lists = examples.iter().flat_map(|one| one.as_object().unwrap().values());
            let mut items = lists.filter_map(Value::as_array).flatten();
            // Its example needs a certificate, so that page writes a whole manifest.
            let is_written =
                Page::read("docs/client-certificates.md").text.contains(&format!("- {kind}:"));
            assert!(
                is_written || items.any(|item| item.get(kind).is_some()),
                "no example of {kind}"
            );
        }
    }
}

/// Has `keygate check` judge them as the policies of an operation `GET /{id}`, on an Api with the
/// backends `canary` and `accounts`.
fn check_policies(policies: &Value) -> Result<(), String> {
    let operation =
        json!({"name": "get", "method": "GET", "urlTemplate": "/{id}", "policies": policies});
    let api = json!({
        "apiVersion": "keygate.dev/v1alpha1", "kind": "Api", "metadata": {"name": "orders"},
        "spec": {
            "path": "orders", "serviceUrl": "http://orders", "operations": [operation],
            "backends": [{"name": "canary", "serviceUrl": "http://canary"}, {"name": "accounts", "serviceUrl": "http://accounts"}],
        },
    });
    let checked = keygate().current_dir(checkout("")).words("check -").feed(api.to_string());
    if checked.code == 0 { Ok(()) } else { Err(checked.out + &checked.err) }
}

#[test]
fn a_page_that_is_wrong_fails() {
    for (text, fault) in [
        ("```console\n$ echo one\ntwo\n```", "it printed"),
        ("```console\n$ echo one\n```", "it printed"),
        ("```sh\nfalse | cat\n```", "it exited with 1"),
        ("```sh\ntrue # exits with 4\n```", "it exited with 0"),
        ("```sh\necho $GATEWAY\n```", "GATEWAY: unbound variable"),
        ("```sh\nno-such-tool\n```", "no-such-tool: command not found"),
        ("```yaml\ninbound: [rateLimit: {cals: 1}]\n```", "did you mean calls?"),
        ("```yaml\n# examples/quickstart/api.yaml\nkind: Product\n```", "differs from the file"),
    ] {
        let (_, step) = Page { path: "test".into(), text: text.into() }.steps().remove(0);
        let found = Reader::new(Setting::Checkout).take(&step).unwrap_err();
        assert!(found.contains(fault), "{text}\n{found}");
    }
}
