use std::io::Write;
use std::process::{Command, Stdio};

const API: &str = "apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: weather
spec:
  displayName: Météo
  path: weather
  serviceUrl: http://weather
";
const SUBSCRIPTION: &str = "apiVersion: keygate.dev/v1alpha1
kind: Subscription
metadata: {name: s}
spec:
  scope:
    api: {name: weather}
";

/// The exit code and output of `keygate check`, in a folder that holds `files`.
fn check(arguments: &str, files: &[(&str, &[u8])], input: &str) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        std::fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    // A memory cap, so that a file that takes too much fails the test and not the machine.
    let script = format!("ulimit -d 1500000; exec \"$0\" check {arguments} 2>&1");
    let mut command = Command::new("sh");
    command.args(["-c", &script, env!("CARGO_BIN_EXE_keygate")]).current_dir(&folder);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

fn check_one(content: impl AsRef<[u8]>) -> (i32, String) {
    check("m.yaml", &[("m.yaml", content.as_ref())], "")
}

#[test]
fn encoding_line_endings_and_yaml_style_do_not_change_the_result() {
    let clean = format!("{API}---\n{SUBSCRIPTION}");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let [api, subscription] =
        [API, SUBSCRIPTION].map(|text| serde_saphyr::from_str::<serde_json::Value>(text).unwrap());
    let list =
        serde_json::json!({"apiVersion": "v1", "kind": "List", "items": [api, subscription]});
    let others = "apiVersion: operators.coreos.com/v1alpha1\nkind: Subscription\n---\nreplicas: 2\n---\n- a\n---\ntext";
    let variants: [Vec<u8>; 14] = [
        format!("\u{feff}{API}\u{feff}---\n{SUBSCRIPTION}").into(),
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        clean.replace('\n', "  \n").trim_end().into(),
        utf16(&format!("\u{feff}{}", clean.replace('\n', "\r\n")), u16::to_le_bytes),
        utf16(&format!("\u{feff}{clean}"), u16::to_be_bytes),
        utf16(&clean, u16::to_le_bytes),
        format!("# a\n---\n---\n{API}... # b\n--- # c\n\n---\n{SUBSCRIPTION}---\n").into(),
        clean
            .replace("name: weather\nspec:", "name: &n weather\nspec:\n  <<: {path: *n}")
            .replace("  path: weather\n", "")
            .into(),
        format!("{clean}status: {{anything: 1}}\n---\n{others}").into(),
        serde_saphyr::to_string(&list).unwrap().into(),
        format!("{list:#}").replace("  ", "\t").into(),
        format!("{api:#}\n{subscription:#}\n").into(),
        clean.into(),
    ];
    for variant in variants {
        assert_eq!(
            check_one(&variant),
            (0, "2 objects, 0 errors, 0 warnings\n".into()),
            "{}",
            String::from_utf8_lossy(&variant)
        );
    }
}

#[test]
fn check_takes_folders_and_standard_input_and_reads_each_file_once() {
    let files = [
        ("d/sub/API.YML", API.as_bytes()),
        ("d/.#lock.yaml", b"{"),
        ("d/notes.md", b"{"),
        ("d/empty.yaml", b""),
    ];
    assert_eq!(
        check("d - d/sub", &files, SUBSCRIPTION),
        (0, "2 objects, 0 errors, 0 warnings\n".into())
    );
    assert_eq!(check("-", &[], "\n"), (1, "error: standard input is empty\n".into()));
    let (code, text) = check("none.yaml", &[], "");
    assert!(code == 1 && text.starts_with("none.yaml:1: error: cannot read it"), "{text}");
}

#[test]
fn a_finding_names_the_file_the_line_the_object_the_field_and_the_remedy() {
    let twin = API.replace("name: weather", "name: twin");
    for (content, code, finding) in [
        (
            API.replace("serviceUrl", "serviceURL"),
            1,
            "8: error: Api default/weather: spec.serviceURL: unknown field; did you mean serviceUrl?",
        ),
        (
            format!("{API}  timeout: 5 minutes"),
            1,
            "9: error: Api default/weather: spec.timeout: write a duration like 90s",
        ),
        (
            format!("{API}  timeout: 30"),
            1,
            "9: error: Api default/weather: spec.timeout: write a duration like 90s",
        ),
        (
            format!("{API}  hosts: ['*a']"),
            1,
            "9: error: Api default/weather: spec.hosts[0]: \"*a\" is not valid here. The host names that it is served for, with no port",
        ),
        (
            API.replace("v1alpha1", "v1"),
            1,
            "1: error: Api default/weather: apiVersion: write keygate.dev/v1alpha1",
        ),
        (
            API.replace("keygate.dev", "keygate.io"),
            1,
            "1: error: Api default/weather: apiVersion: write keygate.dev/v1alpha1",
        ),
        (
            API.replace("kind: Api", "kind: API"),
            1,
            "2: error: API default/weather: kind: write one of Api,",
        ),
        (
            API.replace("name: weather", "name: Weather"),
            1,
            "4: error: Api default/Weather: metadata.name: ",
        ),
        (format!("{API}  path: again"), 1, "9: error: "),
        (
            format!("{API}---\n{API}"),
            1,
            "13: error: Api default/weather: metadata.name: it is also defined at m.yaml:1",
        ),
        (
            format!("{API}---\n{twin}"),
            1,
            "16: error: Api default/twin: spec.path: /weather would take calls from Api default/weather",
        ),
        (
            SUBSCRIPTION.into(),
            1,
            "5: error: Subscription default/s: spec.scope: Api default/weather does not exist",
        ),
        (
            format!("{API}  subscriptionRequired: false"),
            0,
            "9: warning: Api default/weather: spec.subscriptionRequired: it can be called with no key",
        ),
        (
            format!("{API}---\n{SUBSCRIPTION}  keys: {{from: {{secretName: x}}}}"),
            0,
            "16: warning: Subscription default/s: spec.keys.from: Secret x does not exist",
        ),
    ] {
        let (found, text) = check_one(&content);
        assert!(
            found == code
                && text.starts_with(&format!("m.yaml:{finding}"))
                && text.lines().count() == 2,
            "{text}"
        );
    }
    let latin1: Vec<u8> = API.chars().map(|c| c as u8).collect();
    assert!(
        check_one(latin1)
            .1
            .starts_with("m.yaml:6: error: this is not UTF-8; save the file as UTF-8")
    );
    assert!(check("-", &[], SUBSCRIPTION).1.contains("or give --allow-missing"));
    assert_eq!(check("--allow-missing -", &[], SUBSCRIPTION).0, 0);
}

#[test]
fn an_error_in_a_secret_does_not_quote_the_secret() {
    for entries in [
        "data: {primaryKey: the-key!}",
        "stringData: {primaryKey: the-key!",
        "stringData: [the-key!]",
    ] {
        let (code, text) =
            check_one(format!("apiVersion: v1\nkind: Secret\nmetadata: {{name: s}}\n{entries}\n"));
        assert!(code == 1 && !text.contains("the-key"), "{text}");
    }
}

#[test]
fn an_alias_bomb_and_endless_nesting_are_refused() {
    let levels = (1..30).map(|n| format!("l{n}: &l{n} [{}]\n", format!("*l{},", n - 1).repeat(9)));
    let wide = format!("a: &a {}\nb: [{}]", "x".repeat(1 << 20), "*a,".repeat(5000));
    for bomb in [format!("l0: &l0 x\n{}", levels.collect::<String>()), wide, "[".repeat(100_000)] {
        let (code, text) = check_one(bomb);
        assert!(code == 1 && text.starts_with("m.yaml:"), "{text:.300}");
    }
}

#[test]
fn flags_can_be_variables_and_completions_are_printed() {
    let run = |arguments: &[&str], admin| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_keygate"));
        command.args(arguments).env("KEYGATE_ADMIN_NAMESPACE", admin).output().unwrap()
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, SUBSCRIPTION.replace("api: {name: weather}", "allApis: {}")).unwrap();
    assert_eq!(
        ["a,default", "a"]
            .map(|admin| run(&["check", file.path().to_str().unwrap()], admin).status.code()),
        [Some(0), Some(1)]
    );
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            String::from_utf8(run(&["completions", shell], "").stdout)
                .unwrap()
                .contains("rotate-every")
        );
    }
}

#[test]
fn a_kustomization_that_changes_objects_gets_a_warning() {
    for (kustomization, ignored) in [
        ("resources: [api.yaml]", None),
        ("resources: [api.yaml]\npatches: [{path: p.yaml}]", Some("patches")),
        ("resources: [../base]\nnamespace: a", Some("namespace, resources")),
    ] {
        let files =
            [("d/api.yaml", API.as_bytes()), ("d/kustomization.yaml", kustomization.as_bytes())];
        let (code, text) = check("d", &files, "");
        let start = ignored.map_or("1 object, 0 errors, 0 warnings".into(), |fields| {
            format!(
                "d/kustomization.yaml:1: warning: check does not run Kustomize, so it ignores this \
                 file's {fields}; run kustomize build d | keygate check -"
            )
        });
        assert!(code == 0 && text.starts_with(&start), "{text}");
    }
}

#[test]
fn objects_with_no_namespace_go_in_the_default_namespace_that_is_given() {
    let both = API.replace("metadata:", "metadata:\n  namespace: shop") + "---\n" + SUBSCRIPTION;
    assert_eq!(["-", "--default-namespace shop -"].map(|flags| check(flags, &[], &both).0), [1, 0]);
}

#[test]
fn a_label_selector_asks_for_the_namespaces_manifest_if_it_is_missing() {
    let subscription = SUBSCRIPTION.replace("{name: weather}", "{name: weather, namespace: shop}");
    let api = API.replace("metadata:", "metadata:\n  namespace: shop");
    let by_label = "{from: Selector, selector: {matchLabels: {tier: gold}}}";
    let by_name = by_label.replace("tier", "kubernetes.io/metadata.name");
    let namespace = "---\n{apiVersion: v1, kind: Namespace, metadata: {name: default}}";
    for (allowed, more, remedy) in [
        (by_label, "", "those of default are not among these files"),
        (by_label, namespace, "widen allowedSubscribers"),
        (&by_name, "", "widen allowedSubscribers"),
        ("{from: Same}", "", "widen allowedSubscribers"),
    ] {
        let (_, text) =
            check_one(format!("{api}  allowedSubscribers: {allowed}\n---\n{subscription}{more}"));
        assert!(text.contains(remedy), "{text}");
    }
}
