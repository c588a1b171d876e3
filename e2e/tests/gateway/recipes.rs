//! `examples/policies`, run as its README and its comments say.

use std::net::TcpStream;
use std::process::Command;

use keygate_e2e::{Process, Run, checkout, free_address, get, keygate, recipes, until};

#[test]
fn every_recipe_responds_as_its_comments_say() {
    let (folder, mut all) = (tempfile::tempdir().unwrap(), recipes::all());
    let mutual = all.extract_if(.., |(name, _)| name == "mutual-tls").collect();
    let (mut script, backend) =
        (Command::new(checkout("examples/policies/mutual-tls.sh")), free_address());
    script.arg(keygate().get_program()).env("BACKEND_PORT", backend.port().to_string());
    let index = std::fs::read_to_string(checkout("examples/policies/README.md")).unwrap();
    for (mut command, flags, recipes) in [(keygate(), "--echo", all), (script, "", mutual)] {
        let (address, admin) = (free_address(), free_address());
        command.current_dir(checkout("")).words(&format!(
            "dev examples/policies {flags} --listen {address} --admin-listen {admin} --resolve localhost={address}"
        ));
        let mut dev = Process::start(
            command.arg("--state-dir").arg(folder.path()),
            &folder.path().join("log"),
        );
        dev.until("dev is ready", || {
            TcpStream::connect(admin).is_ok() && get(admin, "/readyz", &[]).status == 200
        });
        until("the backend listens", || !flags.is_empty() || TcpStream::connect(backend).is_ok());
        assert!(!recipes.is_empty());
        for (name, text) in recipes {
            recipes::follow(&text, address);
            assert!(index.contains(&format!("({name}.yaml)")), "{name}");
        }
        dev.stop();
    }
}
