use keygate_e2e::{Process, Run, checkout, keygate, tool, until};

use crate::{PLANE, SHARED};

const ALL: [&str; 5] = [
    "-f examples/quickstart",
    "-f examples/imported-keys",
    "-f examples/publisher",
    "-f examples/consumer",
    "-k examples/kustomize/staging",
];

#[test]
fn every_example_works_and_applying_it_again_leaves_no_difference() {
    for example in ALL {
        SHARED.kubectl(&format!("apply {example}"));
    }
    for namespace in ["default", "shop", "mobile"] {
        SHARED.kubectl(&format!("-n {namespace} wait keygate --all --for=condition=Ready"));
    }
    for (path, key) in [
        ("/weather", SHARED.key("default", "demo")),
        ("/weather", "example-secondary-key".into()),
        ("/orders/42", SHARED.key("mobile", "app")),
        ("/staging/forecast", SHARED.key("default", "staging-forecaster")),
    ] {
        assert_eq!(SHARED.call(path, &key).status, 200, "{path}");
    }

    let deployment = PLANE.kubectl("-n mobile get deployment app -o json").run().json();
    std::fs::write(PLANE.path("currentKey"), SHARED.key("mobile", "app")).unwrap();
    let mut application = tool("sh");
    application
        .arg("-c")
        .arg(deployment["spec"]["template"]["spec"]["containers"][0]["args"][0].as_str().unwrap());
    application
        .env("KEY_FILE", PLANE.path("currentKey"))
        .env("ORDERS", format!("http://{}/orders", SHARED.gateway.port("http")));
    let application = Process::start(&mut application, &PLANE.path("application.log"));
    until("the application has its order", || application.log().contains("\"/v1/42\""));

    for side in ["", "--server-side"] {
        for example in ALL {
            SHARED.kubectl(&format!("apply {side} {example}"));
            assert_eq!(SHARED.kubectl(&format!("diff {side} {example}")), "");
        }
    }
    let objects = PLANE.kubectl("get keygate -A -o json --show-managed-fields").run().json();
    for object in objects["items"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|object| object["metadata"]["name"] != "all-access")
    {
        let ours = object["metadata"]["managedFields"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|entry| entry["manager"] == "keygate-operator");
        assert!(ours.into_iter().all(|entry| entry["subresource"] == "status"), "{object}");
    }
}

#[test]
fn the_examples_pass_check_and_the_applications_name_what_is_here() {
    let findings = keygate().arg("check").arg(checkout("examples")).run().ok();
    let warnings: Vec<_> = findings.lines().filter(|line| line.contains(": warning: ")).collect();
    let meant =
        ["staging/kustomization.yaml", "key-or-token.yaml", "mutual-tls.yaml", "login.yaml"];
    assert_eq!(warnings.len(), meant.len(), "{findings}");
    assert!(warnings.iter().zip(meant).all(|(warning, file)| warning.contains(file)), "{findings}");
    for name in ["keygate", "team"] {
        let text =
            std::fs::read_to_string(checkout(&format!("examples/argocd/{name}.yaml"))).unwrap();
        let source = &serde_saphyr::from_str::<serde_json::Value>(&text).unwrap()["spec"]["source"];
        let path = checkout(source["path"].as_str().unwrap());
        assert!(path.is_dir());
        if let Some(values) = source.pointer("/helm/valuesObject") {
            tool("helm").words("template -f -").arg(path).feed(values.to_string()).ok();
        }
    }
}
