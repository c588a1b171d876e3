use std::path::Path;

/// `make generate` sets KEYGATE_GENERATE, to write the files before comparing them.
#[test]
fn the_crd_files_match_the_rust_types() {
    let crate_dir = Path::new(env!("CARGO_MANIFEST_DIR"));
    for definition in keygate_crds::definitions() {
        let file = format!("{}.yaml", definition["spec"]["names"]["plural"].as_str().unwrap());
        let yaml = serde_saphyr::to_string(&definition).unwrap();
        let text = format!("# Generated from crds/src by `make generate`.\n{yaml}");
        assert!(definition.to_string().len() < 200 * 1024, "{file} is too big for kubectl apply");
        // A chart has to hold all its files, so it gets a copy.
        for folder in ["yaml", "../charts/keygate/definitions"] {
            let path = crate_dir.join(folder).join(&file);
            if std::env::var_os("KEYGATE_GENERATE").is_some() {
                std::fs::write(&path, &text).unwrap();
            }
            let found = std::fs::read_to_string(&path).unwrap_or_default().replace("\r\n", "\n");
            assert!(found == text, "{} is out of date: run `make generate`", path.display());
        }
    }
}
