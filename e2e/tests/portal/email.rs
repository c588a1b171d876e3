//! Emails, through a real SMTP server.

use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;

use jiff::{SignedDuration, Timestamp};
use keygate_e2e::manifest::api;
use keygate_e2e::{
    Authority, Dev, Process, Run, User, checkout, fetched, free_address, keygate, tool, until,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::installed::Installed;
use crate::{decide, keys, offer, signed_in, subscribe};

struct MailServer {
    address: SocketAddr,
    folder: TempDir,
    process: Option<Process>,
    read: usize,
}

impl MailServer {
    /// It does not listen yet.
    fn new() -> Self {
        let (folder, authority) = (tempfile::tempdir().unwrap(), Authority::default());
        let (certificate, key) = authority.issue("127.0.0.1");
        std::fs::write(folder.path().join("identity"), certificate + &key).unwrap();
        std::fs::write(folder.path().join("ca"), authority.pem()).unwrap();
        Self { address: free_address(), folder, process: None, read: 0 }
    }

    fn ca_file(&self) -> PathBuf {
        self.folder.path().join("ca")
    }

    fn url(&self, scheme: &str) -> String {
        format!("{scheme}://portal:p%40ss%2Fword@{}", self.address)
    }

    fn start(&mut self, security: &str) {
        let mut python = tool("python3");
        python.env("PYTHONPATH", fetched("aiosmtpd").parent().unwrap());
        python
            .arg(checkout("e2e/tests/portal/smtp_server.py"))
            .arg(self.address.port().to_string());
        python.arg(self.folder.path().join("identity")).arg(security);
        let process =
            self.process.insert(Process::start(&mut python, &self.folder.path().join("log")));
        process.until("the SMTP server listens", || TcpStream::connect(self.address).is_ok());
    }

    fn all(&self) -> Vec<Value> {
        let log = self.process.as_ref().unwrap().log();
        log.lines().flat_map(serde_json::from_str).filter(Value::is_object).collect()
    }

    /// Waits for the next email, and returns its text. An email that was sent twice fails the wait after it.
    #[track_caller]
    fn next(&mut self, to: &str, subject: &str) -> String {
        let email =
            until(&format!("{subject:?} has come"), || self.all().into_iter().nth(self.read));
        self.read += 1;
        assert_eq!(json!([email["to"], email["bcc"]]), json!([[to], null]), "{email}");
        assert!(email["subject"].as_str().unwrap().contains(subject), "{subject}: {email}");
        email["text"].as_str().unwrap().into()
    }
}

#[test]
fn two_replicas_send_each_email_once_and_none_has_a_key() {
    let (mut site, mut mail) = (Installed::new(), MailServer::new());
    let quota = "policies: {inbound: [{quota: {calls: 10, renewalPeriod: 30d, by: Owner}}]}";
    site.offer(&[api("$A/a", ""), offer("$A/p", &format!("approvalRequired: true, {quota}"))]);
    site.world
        .patch("secrets $SYS/keygate-portal", json!({"stringData": {"smtp": mail.url("smtp")}}));
    site.upgrade(json!({
        "secret": {"smtpUrlKey": "smtp"}, "emailFrom": "API team <apis@example.com>",
        "extraEnv": [{"name": "SSL_CERT_FILE", "value": mail.ca_file()}],
    }));
    let (world, to) = (&site.world, "someone@example.com");
    let (mut user, mut approver, product) =
        (site.user("someone", ""), site.user("approver", "owners"), world.fill("$A/p"));
    let second = subscribe(&mut user, &product, "Second");
    let page = subscribe(&mut user, &product, "Café");
    user.comes_to_see("The decision will be emailed to someone@example.com");

    decide(&mut approver, "cafe", "Approve", "Welcome\nBcc: a@example.com");
    until("the outage is logged", || site.logs().contains("cannot use the SMTP server"));
    mail.start("starttls");
    let text = mail.next(to, "\"Café\" to p is approved");
    assert!(
        text.contains("Welcome Bcc:") && text.contains(&format!("{}{page}", site.url)),
        "{text}"
    );
    let [key, secondary] = keys(&mut user);
    let second = second.rsplit('/').next().unwrap();
    for (command, subject) in [("reject", "is rejected"), ("approve", "is approved")] {
        world.keygate(&format!("{command} $PORTAL/{second} --comment By-command")).run().ok();
        assert!(mail.next(to, subject).contains("By-command"));
    }
    for (button, subject) in [("Suspend", "is suspended"), ("Resume", "is resumed")] {
        decide(&mut approver, "cafe", button, button);
        assert!(mail.next(to, subject).contains(&format!("comment: {button}")));
    }

    for (rounds, subject) in [(4, "has used 80% of a quota"), (1, "has used up a quota")] {
        (0..rounds).for_each(|_| assert_eq!(world.call("/a", &key), 200));
        assert!(mail.next(to, subject).contains("10 calls every 30 days"));
    }
    let expire_in = |days: i64| {
        let end = Timestamp::now() + SignedDuration::from_hours(24 * days);
        world
            .patch(&format!("subscriptions $PORTAL/{second}"), json!({"spec": {"expiresAt": end}}));
        end.strftime("expires on %-d %b %Y").to_string()
    };
    expire_in(8);
    for days in [3, 6] {
        mail.next(to, &expire_in(days));
    }
    decide(&mut approver, "cafe", "Ban owner", "");
    let text = mail.next(to, "You are banned from p");
    assert!(text.contains("- Second") && text.contains("- Café"), "{text}");

    subscribe(&mut site.user("unverified-victim", ""), &product, "Unverified");
    decide(&mut approver, "Unverified", "Approve", "");
    subscribe(&mut site.user("busy", ""), &product, "Deferred");
    decide(&mut approver, "Deferred", "Approve", "");
    mail.next("busy@example.com", "is approved");
    let (all, logs) = (json!(mail.all()).to_string(), site.logs());
    assert_eq!(mail.all().len(), mail.read, "{all}");
    assert!(
        ![&key, &secondary].iter().any(|key| all.contains(*key)) && !logs.contains("ss%2Fword")
    );
}

#[test]
fn dev_sends_over_tls_only_to_a_server_that_it_trusts_and_not_again_after_a_restart() {
    let mut mail = MailServer::new();
    mail.start("tls");
    let manifests = (api("a", "") + &offer("p", "")).replace("$BACKEND", "a");
    let flags = "--smtp-url-file=smtp --email-from=apis@example.com";
    let mut dev = Dev::start_with(&manifests, &[("smtp", &(mail.url("smtps") + "\r\n"))], flags);
    let mut user = signed_in(&dev.portal(), "someone@example.com", "owners");
    subscribe(&mut user, "default/p", "One");
    decide(&mut user, "", "Suspend", "");
    until("the certificate is refused", || dev.process.log().contains("UnknownIssuer"));

    let mut trusting = keygate();
    trusting.env("SSL_CERT_FILE", mail.ca_file());
    dev.restart_as(trusting);
    mail.next("someone@example.com", "is suspended");
    dev.restart();
    decide(&mut signed_in(&dev.portal(), "approver", "owners"), "", "Resume", "");
    mail.next("someone@example.com", "is resumed");
}

#[test]
fn a_wrong_smtp_setting_is_named_with_its_remedy_and_without_the_password() {
    let folder = tempfile::tempdir().unwrap();
    for (url, from, remedy) in [
        ("mail.example.com:25", "a@example.com", "write a URL like smtp://"),
        ("smtp://user:sec/ret@mail.example.com", "a@example.com", "percent-encoded"),
        ("smtp://user:secret@mail.example.com?tls=off", "a@example.com", "never sent without TLS"),
        ("smtp://mail.example.com", "nobody", "--email-from: write an address"),
    ] {
        std::fs::write(folder.path().join("smtp"), url).unwrap();
        let mut portal = keygate();
        portal.words("portal --public-url=http://a --gateway-url=http://a --oidc-issuer=http://a --oidc-client-id=a");
        let ended =
            portal.current_dir(&folder).words("--smtp-url-file=smtp --email-from").arg(from).run();
        assert!(
            ended.code == 1 && ended.err.contains(remedy) && !ended.err.contains("user:sec"),
            "{ended:?}"
        );
    }
}
