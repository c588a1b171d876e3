//! OpenTelemetry's standard variables. No error quotes an endpoint or a header, which may be secret.

use std::path::PathBuf;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use url::Url;

pub(crate) struct TraceSettings {
    pub(super) url: Url,
    pub(super) headers: HeaderMap,
    pub(super) ca_file: Option<PathBuf>,
    pub(super) timeout: Duration,
    pub(super) is_gzipped: bool,
    /// The longest that a span waits for others to share its request.
    pub(super) delay: Duration,
    pub(super) resource: Vec<(String, String)>,
    pub(super) sampler: Sampler,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Sampler {
    pub follows_parent: bool,
    pub ratio: f64,
}

struct Variables<'a>(&'a dyn Fn(&str) -> Option<String>);

impl Variables<'_> {
    fn get(&self, name: &str) -> Option<String> {
        self.0(&format!("OTEL_{name}"))
            .map(|text| text.trim().into())
            .filter(|t: &String| !t.is_empty())
    }

    /// The exporter's setting for traces, or else for all signals.
    fn of_exporter(&self, name: &str) -> Option<String> {
        let get = |signal| self.get(&format!("EXPORTER_OTLP_{signal}{name}"));
        get("TRACES_").or_else(|| get(""))
    }
}

impl TraceSettings {
    /// `None` if the variables do not ask for traces.
    pub(crate) fn read(variable: &dyn Fn(&str) -> Option<String>) -> Result<Option<Self>, String> {
        let all = Variables(variable);
        let lower = |text: Option<String>| text.map(|text| text.to_ascii_lowercase());
        let exporters = lower(all.get("TRACES_EXPORTER")).unwrap_or("otlp".into());
        let is_off = lower(all.get("SDK_DISABLED")).as_deref() == Some("true")
            || exporters.split(',').all(|own| own.trim() != "otlp");
        let Some(url) = all.of_exporter("ENDPOINT").filter(|_| !is_off) else { return Ok(None) };
        let url = Url::parse(&url).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        let mut url =
            url.ok_or("OTEL_EXPORTER_OTLP_ENDPOINT: write a URL like http://collector:4318")?;
        if all.get("EXPORTER_OTLP_TRACES_ENDPOINT").is_none() {
            url.set_path(&format!("{}/v1/traces", url.path().trim_end_matches('/')));
        }
        if lower(all.of_exporter("PROTOCOL")).is_some_and(|own| own != "http/protobuf") {
            let why = "OTEL_EXPORTER_OTLP_PROTOCOL: write http/protobuf, and use the port for it, usually 4318";
            return Err(why.into());
        }
        let is_gzipped = match lower(all.of_exporter("COMPRESSION")).as_deref() {
            None | Some("none") => false,
            Some("gzip") => true,
            Some(_) => return Err("OTEL_EXPORTER_OTLP_COMPRESSION: write gzip or none".into()),
        };
        Ok(Some(Self {
            url,
            headers: headers(all.of_exporter("HEADERS"))
                .ok_or("OTEL_EXPORTER_OTLP_HEADERS: write them like name=value,name=value")?,
            ca_file: all.of_exporter("CERTIFICATE").map(Into::into),
            timeout: milliseconds(all.of_exporter("TIMEOUT"), 10_000, "EXPORTER_OTLP_TIMEOUT")?,
            is_gzipped,
            delay: milliseconds(all.get("BSP_SCHEDULE_DELAY"), 5_000, "BSP_SCHEDULE_DELAY")?,
            resource: resource(&all)
                .ok_or("OTEL_RESOURCE_ATTRIBUTES: write them like name=value,name=value")?,
            sampler: sampler(lower(all.get("TRACES_SAMPLER")), all.get("TRACES_SAMPLER_ARG"))?,
        }))
    }
}

fn pairs(list: Option<String>) -> Option<Vec<(String, String)>> {
    let decode = |text: &str| Some(percent_decode_str(text.trim()).decode_utf8().ok()?.into());
    let items = list.iter().flat_map(|list| list.split(',')).filter(|own| !own.trim().is_empty());
    items.map(|item| item.split_once('=').and_then(|(k, v)| decode(k).zip(decode(v)))).collect()
}

fn headers(list: Option<String>) -> Option<HeaderMap> {
    let line = |(name, value): (String, String)| {
        let mut value = HeaderValue::try_from(value).ok()?;
        value.set_sensitive(true);
        Some((HeaderName::try_from(name).ok()?, value))
    };
    pairs(list)?.into_iter().map(line).collect()
}

fn resource(all: &Variables) -> Option<Vec<(String, String)>> {
    let defaults = [("service.name", "keygate"), ("service.version", env!("CARGO_PKG_VERSION"))];
    let mut resource =
        std::collections::BTreeMap::from(defaults.map(|(k, v)| (k.into(), v.into())));
    resource.extend(pairs(all.get("RESOURCE_ATTRIBUTES"))?);
    resource.extend(all.get("SERVICE_NAME").map(|name| ("service.name".into(), name)));
    Some(resource.into_iter().collect())
}

fn milliseconds(text: Option<String>, usual: u32, name: &str) -> Result<Duration, String> {
    let number = text.map_or(Some(usual), |text| text.parse().ok().filter(|own| *own > 0));
    let number = number.ok_or_else(|| format!("OTEL_{name}: write milliseconds, like {usual}"))?;
    Ok(Duration::from_millis(number.into()))
}

fn sampler(name: Option<String>, argument: Option<String>) -> Result<Sampler, String> {
    let name = name.as_deref().unwrap_or("parentbased_always_on");
    let for_roots = name.strip_prefix("parentbased_");
    let ratio = match for_roots.unwrap_or(name) {
        "always_on" => 1.0,
        "always_off" => 0.0,
        "traceidratio" => (argument.map_or(Some(1.0), |text| text.parse().ok()))
            .filter(|ratio| (0.0..=1.0).contains(ratio))
            .ok_or("OTEL_TRACES_SAMPLER_ARG: write a number from 0 to 1, like 0.01")?,
        _ => {
            let why = "OTEL_TRACES_SAMPLER: write always_on, always_off or traceidratio, perhaps after parentbased_";
            return Err(why.into());
        }
    };
    Ok(Sampler { follows_parent: for_roots.is_some(), ratio })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each name lacks its `OTEL_`, and `~` stands for `EXPORTER_OTLP_`.
    fn read(all: &str) -> Result<Option<TraceSettings>, String> {
        let all = all.replace('~', "EXPORTER_OTLP_");
        TraceSettings::read(&|name| {
            let mut pairs = all.split('|').filter_map(|pair| pair.split_once('='));
            pairs.find(|(own, _)| name == format!("OTEL_{own}")).map(|(_, value)| value.into())
        })
    }

    #[test]
    fn only_the_endpoint_for_all_signals_gets_a_path() {
        for (all, url) in [
            ("", None),
            ("~ENDPOINT= ", None),
            ("~ENDPOINT=http://a:4318", Some("http://a:4318/v1/traces")),
            ("~ENDPOINT=https://a/otlp/", Some("https://a/otlp/v1/traces")),
            ("~ENDPOINT=http://a|~TRACES_ENDPOINT=http://b/in", Some("http://b/in")),
            ("~ENDPOINT=http://a|SDK_DISABLED=TRUE", None),
            ("~ENDPOINT=http://a|TRACES_EXPORTER=none", None),
        ] {
            assert_eq!(read(all).unwrap().map(|own| own.url.to_string()).as_deref(), url, "{all}");
        }
    }

    #[test]
    fn lists_are_decoded_and_the_services_own_variable_wins() {
        let all = "~ENDPOINT=http://a|~HEADERS=Authorization=Basic%20eA==, x = 1,|SERVICE_NAME=edge\
                   |RESOURCE_ATTRIBUTES=service.name=other,zone=a%2Cb";
        let settings = read(all).unwrap().unwrap();
        assert_eq!(
            [&settings.headers["authorization"], &settings.headers["x"]],
            ["Basic eA==", "1"]
        );
        assert_eq!(settings.resource[0], ("service.name".into(), "edge".into()));
        assert_eq!(settings.resource[2], ("zone".into(), "a,b".into()));
        assert_eq!(settings.sampler, Sampler { follows_parent: true, ratio: 1.0 });
    }

    #[test]
    fn an_error_names_the_variable_and_quotes_no_value() {
        for (all, name) in [
            ("~TRACES_ENDPOINT=secret:4318", "ENDPOINT"),
            ("~PROTOCOL=grpc", "PROTOCOL"),
            ("~HEADERS=secret", "HEADERS"),
            ("~TIMEOUT=10s", "TIMEOUT"),
            ("~COMPRESSION=zstd", "COMPRESSION"),
            ("TRACES_SAMPLER=xray", "SAMPLER"),
            ("TRACES_SAMPLER=traceidratio|TRACES_SAMPLER_ARG=5", "SAMPLER_ARG"),
            ("TRACES_SAMPLER=traceidratio|TRACES_SAMPLER_ARG=NaN", "SAMPLER_ARG"),
        ] {
            let error = read(&format!("~ENDPOINT=http://a|{all}")).err().unwrap();
            assert!(error.contains(&format!("_{name}: ")) && !error.contains("secret"), "{error}");
        }
    }
}
