//! A user with no JavaScript: it keeps cookies, follows redirects and submits the forms that it finds.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use scraper::{ElementRef, Html};
use url::{Position, Url, form_urlencoded};

use crate::user::{selector, words_of};
use crate::{Connection, Response, User};

#[derive(Clone)]
pub struct Forms {
    /// The last response.
    pub response: Response,
    /// By host and name.
    pub cookies: BTreeMap<(String, String), String>,
    url: Url,
    typed: BTreeMap<String, String>,
}

/// What pressing a button would send.
#[derive(Debug, Clone)]
pub struct Submission {
    pub method: String,
    pub url: Url,
    pub fields: Vec<(String, String)>,
    pub origin: Option<String>,
}

impl Submission {
    #[must_use]
    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.fields.retain(|(found, _)| found != name);
        self.fields.push((name.into(), value.into()));
        self
    }
}

impl Forms {
    pub fn at(url: &str) -> Self {
        let (response, cookies, typed) = Default::default();
        let mut user = Self { response, cookies, typed, url: url.parse().unwrap() };
        user.open(url);
        user
    }

    /// Returns the status, and follows no redirect.
    pub fn send_once(&mut self, Submission { method, url, fields, origin }: &Submission) -> u16 {
        let (mut url, host) = (url.clone(), url.host_str().unwrap().to_owned());
        let mut body =
            form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        let mut headers = vec![
            format!("Host: {}", url.authority()),
            format!("Cookie: {}", self.cookie_line(&host)),
        ];
        if method == "POST" {
            headers.push("Content-Type: application/x-www-form-urlencoded".into());
            headers.extend(origin.iter().map(|origin| format!("Origin: {origin}")));
        } else if !body.is_empty() {
            url.set_query(Some(&std::mem::take(&mut body)));
        }
        let mut connection =
            Connection::open(SocketAddr::from(([127, 0, 0, 1], url.port().unwrap())));
        let headers: Vec<_> = headers.iter().map(String::as_str).collect();
        self.response = connection.call(
            method,
            &url[Position::BeforePath..Position::AfterQuery],
            &headers,
            &body,
        );
        for (_, line) in self.response.headers.iter().filter(|(name, _)| name == "set-cookie") {
            assert!(line.len() <= 4096, "a browser would drop a cookie of {} bytes", line.len());
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            self.cookies.insert((host.clone(), name.into()), value.into());
        }
        self.cookies.retain(|_, value| !value.is_empty());
        (self.url, self.typed) = (url, BTreeMap::new());
        self.response.status
    }

    pub fn cookie_line(&self, host: &str) -> String {
        let own = self.cookies.iter().filter(|((of, _), _)| of == host);
        own.map(|((_, name), value)| format!("{name}={value}")).collect::<Vec<_>>().join("; ")
    }

    /// Returns the status of the page that it ends on.
    pub fn send(&mut self, submission: &Submission) -> u16 {
        self.send_once(submission);
        for _ in 0..10 {
            let Some(next) = self.response.header("location") else { return self.response.status };
            self.send_once(&self.request("GET", &next));
        }
        panic!("{} redirects without end", submission.url)
    }

    pub fn request(&self, method: &str, target: &str) -> Submission {
        let origin = Some(self.url.origin().ascii_serialization());
        Submission {
            method: method.into(),
            url: self.url.join(target).unwrap(),
            fields: Vec::new(),
            origin,
        }
    }

    #[track_caller]
    pub fn submission(&self, label: &str) -> Submission {
        let page = Html::parse_document(&self.response.body);
        let named = |css| page.select(&selector(css)).find(|found| words_of(*found) == label);
        let Some(button) = named("button") else {
            let link = named("a")
                .unwrap_or_else(|| panic!("{} has no {label:?}: {}", self.url, self.text()));
            return self.request("GET", link.attr("href").unwrap());
        };
        let form = button
            .ancestors()
            .filter_map(ElementRef::wrap)
            .find(|e| e.value().name() == "form")
            .unwrap();
        let request = self.request(
            &form.attr("method").unwrap_or("get").to_uppercase(),
            form.attr("action").unwrap_or(""),
        );
        let controls = selector("input, select, textarea");
        let fields =
            form.select(&controls).chain([button]).filter_map(|control| self.field(control));
        Submission { fields: fields.collect(), ..request }
    }

    fn field(&self, control: ElementRef) -> Option<(String, String)> {
        let name = control.attr("name")?;
        let typed = self.typed.get(name).cloned();
        let value = match control.value().name() {
            "textarea" => typed.unwrap_or_else(|| control.text().collect()).replace('\n', "\r\n"),
            "select" => {
                let options: Vec<_> = control.child_elements().collect();
                let chosen = match typed {
                    Some(text) => options
                        .iter()
                        .find(|option| words_of(**option) == text)
                        .expect("the option"),
                    None => options
                        .iter()
                        .find(|option| option.attr("selected").is_some())
                        .or(options.first())?,
                };
                chosen.attr("value").map_or_else(|| words_of(*chosen), Into::into)
            }
            _ if control.attr("type") == Some("checkbox") => typed.map(|_| "on".into())?,
            _ => typed.unwrap_or(control.attr("value").unwrap_or_default().into()),
        };
        Some((name.into(), value))
    }
}

impl User for Forms {
    fn open(&mut self, target: &str) {
        self.send(&self.request("GET", target));
    }

    #[track_caller]
    fn fill(&mut self, name: &str, value: &str) {
        assert!(
            !self.all(&format!("[name='{name}']")).is_empty(),
            "no field {name}: {}",
            self.text()
        );
        self.typed.insert(name.into(), value.into());
    }

    #[track_caller]
    fn press(&mut self, label: &str) {
        self.send(&self.submission(label));
    }

    fn html(&self) -> String {
        self.response.body.clone()
    }

    fn url(&self) -> Url {
        self.url.clone()
    }
}
