//! APIOps folders, in each encoding and layout that tools and editors produce.

use std::io::Write;

use crate::{SPECIFICATION, folder, import};

const POLICY: &str = "<policies>\n<inbound>\n<base />\n<set-header name=\"A\"><value>{{town}}</value></set-header>\n</inbound>\n</policies>\n";
const FILES: [(&str, &str); 10] = [
    (
        "apis/a/apiInformation.json",
        "{\"properties\": {\n\"path\": \"a\", \"serviceUrl\": \"https://a.test\"}}",
    ),
    ("apis/a/specification.yaml", SPECIFICATION),
    ("apis/a/operations/get/policy.xml", POLICY),
    (
        "apis/b/apiInformation.json",
        r#"{"properties": {"path": "b", "serviceUrl": "https://b.test"}}"#,
    ),
    ("apis/b/specification.yaml", SPECIFICATION),
    ("apis/b;rev=2/apiInformation.json", r#"{"properties": {"path": "other"}}"#),
    (
        "named values/1/namedValueInformation.json",
        r#"{"properties": {"displayName": "town", "value": "Zürich"}}"#,
    ),
    ("products/p/productInformation.json", r#"{"properties": {"state": "published"}}"#),
    ("products/p/apis.json", r#"[{"name": "a"}]"#),
    ("products/p/apis/b/productApiInformation.json", "{}"),
];

/// Turns a file's name and text into the bytes to save.
type Save<'a> = &'a dyn Fn(&str, &str) -> Vec<u8>;

#[test]
fn files_as_people_save_them_give_the_same_bytes() {
    let plain = import(folder(&FILES)).unwrap();
    assert_eq!(["apis/a", "apis/b", "products/p"].map(|name| plain.status(name)), ["complete"; 3]);
    assert_eq!(plain.object("products/p")["spec"]["apis"].as_array().unwrap().len(), 2);
    assert!(
        plain.files["apis/a.yaml"].contains("Zürich")
            && plain.files["README.md"].contains("`b;rev=2`")
    );
    let wide = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let formats: [Save; 7] = [
        &|_, text| format!("\u{feff}{text}").into(),
        &|_, text| wide(&format!("\u{feff}{text}"), u16::to_le_bytes),
        &|_, text| wide(&format!("\u{feff}{text}"), u16::to_be_bytes),
        &|_, text| wide(text, u16::to_le_bytes),
        &|_, text| text.replace('\n', "\r\n").into(),
        &|name, text| {
            if name.ends_with("json") {
                format!("/* a */{} // b", text.replace("\"}", "\",}"))
            } else {
                text.into()
            }
            .into()
        },
        &|_, text| {
            text.replace("properties", "Properties").replace("serviceUrl", "SERVICEURL").into()
        },
    ];
    for (at, format) in formats.iter().enumerate() {
        assert_eq!(
            import(folder(&FILES.map(|(name, text)| (name, format(name, text))))).unwrap(),
            plain,
            "way {at}"
        );
    }
    assert_eq!(
        import(folder(&FILES.map(|(name, text)| (format!("repo/artifacts/{name}"), text))))
            .unwrap(),
        plain
    );

    let respelled = |name: &str| {
        name.replace("named values", "namedValues")
            .replace("apis", "APIs")
            .replace("get/policy", "GET/Policy")
    };
    let other = import(folder(&FILES.map(|(name, text)| (respelled(name), text)))).unwrap();
    assert!(
        plain.files.iter().all(|(name, text)| name == "README.md" || other.files[name] == *text)
    );

    let packed = tempfile::NamedTempFile::new().unwrap();
    let mut zip = zip::ZipWriter::new(packed.as_file());
    for (name, text) in FILES {
        zip.start_file(
            format!("export\\{}", name.replace('/', "\\")),
            zip::write::SimpleFileOptions::default(),
        )
        .unwrap();
        zip.write_all(text.as_bytes()).unwrap();
    }
    zip.finish().unwrap();
    assert_eq!(import(packed.path()).unwrap(), plain);
}

#[test]
fn an_unreadable_file_closes_only_its_own_api_or_product() {
    for (damaged, expected) in [
        (0, ["closed", "complete", "complete"]),
        (1, ["closed", "complete", "complete"]),
        (2, ["closed", "complete", "complete"]),
        (5, ["complete", "complete", "complete"]),
        (6, ["closed", "complete", "complete"]),
        (7, ["partial", "partial", "closed"]),
        (8, ["complete", "partial", "closed"]),
    ] {
        for content in [&b""[..], b"{\"properties\": [", b"\xff\xff\xff"] {
            let mut files = FILES.map(|(name, text)| (name, text.as_bytes()));
            files[damaged].1 = content;
            let imported = import(folder(&files)).unwrap();
            assert_eq!(
                ["apis/a", "apis/b", "products/p"].map(|name| imported.status(name)),
                expected,
                "{}",
                FILES[damaged].0
            );
        }
    }
}

#[test]
fn other_input_is_refused_with_the_expected_formats() {
    for (name, text, remedy) in [
        ("notes.txt", "hello", "expected an APIOps folder"),
        ("template.json", "{\n\"resources\": [", "template.json:2"),
        (
            "template.json",
            r#"{"resources": [{"type": "Microsoft.Web/sites", "name": "a"}]}"#,
            "Microsoft.ApiManagement",
        ),
        ("main.bicep", "resource a", "az bicep build"),
        ("main.tf", "resource", "Terraform"),
    ] {
        let folder = folder(&[(name, text)]);
        for path in [folder.path().into(), folder.path().join(name)] {
            let error = import(path).unwrap_err();
            assert!(error.contains(remedy), "{error}");
        }
    }
    let two = folder(&["dev", "prod"].map(|stage| (format!("{stage}/{}", FILES[0].0), FILES[0].1)));
    assert!(import(two).unwrap_err().ends_with("./dev/, ./prod/"));
}
