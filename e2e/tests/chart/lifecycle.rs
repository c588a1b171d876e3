use keygate_e2e::manifest::subscription;
use keygate_e2e::{ControlPlane, Release, Run, tool, until};
use serde_json::json;

use crate::{Installed, PLANE, SHARED, is_helm_3, values};

#[test]
fn keys_outlive_upgrade_rollback_uninstall_and_a_new_install() {
    let plane = ControlPlane::bare();
    let mut installed = Installed::on(&plane);
    let notes = plane.helm("get notes keygate -n keygate-system").run().ok();
    let kubectl = plane.kubectl("").get_program().to_str().unwrap().to_owned();
    for line in notes.lines().filter(|line| line.contains(" kubectl ") && !line.ends_with('&')) {
        let line = line.replace(" kubectl ", &format!(" {kubectl} "));
        plane.aim(tool("timeout"), "90 sh -c").arg(line).run().ok();
    }
    let keys = |installed: &Installed| {
        [installed.key("default", "demo"), installed.key("keygate-system", "all-access")]
    };
    let before = keys(&installed);
    let check = |installed: &mut Installed, mark: Option<&str>| {
        installed.roll_out();
        assert_eq!(keys(installed), before);
        for key in &before {
            until("the global policies are as installed", || {
                let response = installed.call("/weather", key);
                assert_eq!(response.status, 200);
                response.header("x-mark").as_deref() == mark
            });
        }
    };

    let description = "/spec/versions/0/schema/openAPIV3Schema/description";
    let patch = json!([{"op": "replace", "path": description, "value": "older"}]).to_string();
    plane
        .kubectl("patch crd apis.keygate.dev --type=json --field-manager=helm -p")
        .arg(patch)
        .run()
        .ok();
    let mut upgraded = values();
    upgraded["globalPolicies"] =
        json!({"outbound": [{"setHeader": {"name": "X-Mark", "values": ["no: \"é\" {{ x }}"]}}]});
    plane
        .helm("upgrade keygate charts/keygate -n keygate-system -f -")
        .args((!is_helm_3()).then_some("--force-conflicts"))
        .feed(upgraded.to_string())
        .ok();
    check(&mut installed, Some("no: \"é\" {{ x }}"));
    let definition = plane.kubectl("get crd apis.keygate.dev -o json").run().json();
    assert_ne!(definition.pointer(description).unwrap(), "older", "CRDs upgrade with the chart");
    assert_eq!(
        definition["metadata"]["annotations"]["argocd.argoproj.io/sync-options"],
        "Prune=false,Delete=false"
    );
    assert_eq!(
        definition["metadata"]["annotations"]["kustomize.toolkit.fluxcd.io/prune"],
        "disabled"
    );

    plane.helm("rollback keygate -n keygate-system").run().ok();
    check(&mut installed, None);
    plane.helm("uninstall keygate -n keygate-system").run().ok();
    assert_eq!(
        (installed.kubectl("get deployments -A -o name"), keys(&installed)),
        (String::new(), before.clone())
    );
    Release::install(&plane, "keygate-system", &values());
    check(&mut installed, None);
}

#[test]
fn the_gateway_can_read_its_configuration_and_keep_its_lease_and_no_more() {
    let kubeconfig =
        PLANE.kubeconfig_of(&SHARED.release.namespace, "keygate-gateway", PLANE.address);
    let as_gateway = |words: &str| PLANE.kubectl(words).env("KUBECONFIG", &kubeconfig).run();
    as_gateway("-n keygate-system get configmap keygate-config").ok();
    for words in [
        "-n keygate-system get secret all-access-keys",
        "get secrets -A",
        "-n keygate-system delete configmap keygate-config",
        "-n default get configmap any",
        "-n keygate-system get kgsub",
        "-n keygate-system delete lease keygate-operator --dry-run=server",
    ] {
        assert!(as_gateway(words).err.contains("Forbidden"), "{words}");
    }
    let lease = as_gateway("-n keygate-system get lease keygate-operator -o json").ok();
    let other = lease.replace("keygate-operator", "other");
    for (verb, lease) in [("replace", lease), ("create", other)] {
        let mut lease: serde_json::Value = serde_json::from_str(&lease).unwrap();
        lease["metadata"] = json!({"name": lease["metadata"]["name"]});
        let mut write = PLANE.kubectl(&format!("-n keygate-system {verb} --dry-run=server -f -"));
        let refusal = write.env("KUBECONFIG", &kubeconfig).feed(lease.to_string()).err;
        assert!(refusal.contains("only the Leases of gateways"), "{verb}: {refusal}");
    }
}

#[test]
fn the_pods_pass_the_restricted_level() {
    for component in ["operator", "gateway", "echo"] {
        let path = format!(
            "/apis/apps/v1/namespaces/{}/deployments/keygate-{component}",
            SHARED.release.namespace
        );
        let mut pod = PLANE.get(&path).unwrap()["spec"]["template"].take();
        (pod["apiVersion"], pod["kind"], pod["metadata"]["name"]) =
            (json!("v1"), json!("Pod"), json!(component));
        let create = |pod: &serde_json::Value| {
            PLANE.kubectl("-n keygate-system create --dry-run=server -f -").feed(pod.to_string())
        };
        until("the default ServiceAccount is there", || {
            PLANE.get("/api/v1/namespaces/keygate-system/serviceaccounts/default")
        });
        create(&pod).ok();
        pod["spec"]["securityContext"].take();
        assert!(create(&pod).err.contains("violates PodSecurity"));
    }
}

#[test]
fn only_helm_4_waits_for_a_subscription() {
    let chart = PLANE.path("team");
    std::fs::create_dir_all(chart.join("templates")).unwrap();
    std::fs::write(chart.join("Chart.yaml"), "{apiVersion: v2, name: team, version: 1.0.0}")
        .unwrap();
    let early = subscription("team/early", "api none", "");
    std::fs::write(chart.join("templates/early.yaml"), early).unwrap();
    SHARED.kubectl("create namespace team");
    let installed = PLANE.helm("install -n team --wait --timeout=3s team").arg(chart).run();
    assert_eq!(installed.code == 0, is_helm_3(), "{installed:?}");
    SHARED.kubectl("-n team wait kgsub/early --for=condition=Ready=False");
}
