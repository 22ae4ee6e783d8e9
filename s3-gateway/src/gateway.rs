//! A request's way through the gateway: parse, check the signature, route, admit, call, answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_client::AccessKey;
use berth_metrics::{counters, register};
use http_body_util::BodyExt;
use hyper::Method;
use hyper::body::{Body as _, Incoming};
use hyper::http::request::Parts;
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, Registry, exponential_buckets};

use crate::auth::signature::Signatures;
use crate::auth::tenants::Tenants;
use crate::context::{Context, Shared};
use crate::cors::cache::CorsCache;
use crate::cors::rules::CorsHeaders;
use crate::error::Result;
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::error_body::ErrorContext;
use crate::http::request::{Domains, Request};
use crate::routing::call::Call;
use crate::routing::route::route;
use crate::{calls, cors, health};

/// How long the rest of a refused body is read, so that its sender gets to see the refusal.
const LINGER: Duration = Duration::from_secs(5);

pub struct Gateway {
    pub tenants: Arc<Tenants>,
    signatures: Signatures,
    shared: Arc<Shared>,
    requests: IntCounterVec,
    seconds: HistogramVec,
}

/// What has been learned of a request so far. Its answer needs this, wherever the request fails.
#[derive(Default)]
struct Progress {
    error_context: ErrorContext,
    call: Option<Call>,
    cors_headers: CorsHeaders,
}

impl Gateway {
    pub fn new(
        cluster: berth_client::Config,
        admin: AccessKey,
        domains: Vec<String>,
        is_https: bool,
        registry: &Registry,
    ) -> prometheus::Result<Self> {
        let tenants = Arc::new(Tenants::new(cluster, admin));
        let seconds =
            HistogramOpts::new("berth_s3_request_seconds", "Time until the answer starts");
        let seconds = seconds.buckets(exponential_buckets(0.000_25, 2.0, 18)?);
        Ok(Self {
            signatures: Signatures::new(tenants.clone(), Domains(domains)),
            tenants,
            shared: Arc::new(Shared { memory: Arc::default(), cors: CorsCache::new(), is_https }),
            requests: counters(
                registry,
                "berth_s3_requests_total",
                "S3 requests",
                &["call", "status"],
            )?,
            seconds: register(registry, HistogramVec::new(seconds, &["call"])?)?,
        })
    }

    /// Serves a request, and does what every answer needs: an error's body, metrics and its id.
    pub async fn answer(&self, request: hyper::Request<Incoming>) -> Answer {
        let started = Instant::now();
        let id = format!("{:016X}", rand::random::<u64>());
        let (head, mut body) = request.into_parts();
        let announced = AnnouncedBody::of(&head, &body);
        let mut progress =
            Progress { error_context: ErrorContext::unread(id.clone()), ..Progress::default() };

        let outcome = self.serve(head, &mut body, &mut progress).await;

        let call = progress.call.map_or("other", Call::name);
        let answer = outcome.unwrap_or_else(|refusal| {
            refusal.log(call, &id);
            answer::refusal(refusal, &progress.error_context)
        });
        let answer = announced.close_if_unread(body, answer);
        self.requests.with_label_values(&[call, answer.status().as_str()]).inc();
        self.seconds.with_label_values(&[call]).observe(started.elapsed().as_secs_f64());
        answer.with_all(progress.cors_headers).with("x-amz-id-2", &id).with("x-amz-request-id", id)
    }

    async fn serve(
        &self,
        head: Parts,
        body: &mut Incoming,
        progress: &mut Progress,
    ) -> Result<Answer> {
        let id = progress.error_context.request_id.clone();
        let mut request = Request::parse(head, id, &self.signatures.domains)?;
        progress.error_context = ErrorContext::of(&request);

        // These two have no signature.
        let admin = &self.tenants.admin;
        if let Some(answer) = health::check(&request, admin.is_connected()) {
            return Ok(answer);
        }
        if request.method == Method::OPTIONS {
            let admin = admin.client().await?;
            return Box::pin(cors::preflight(&self.shared.cors, admin, &request)).await;
        }

        let tenant = self.signatures.check(&mut request).await;
        if request.has_forwarded_host() {
            // The check may have found the request to be for another bucket and key.
            progress.error_context = ErrorContext::of(&request);
        }
        // A refusal needs these headers too, or a browser hides it from its script.
        if request.header("origin").is_some() && !request.bucket.is_empty() {
            let admin = admin.client().await?;
            progress.cors_headers =
                Box::pin(cors::headers(&self.shared.cors, admin, &request)).await;
        }
        let tenant = tenant?;

        let call = route(&request)?;
        progress.call = Some(call);
        let permit = tenant.limits.admit()?;
        let client = tenant.client().await?.clone();
        let shared = self.shared.clone();
        calls::make(call, Context { shared, request, tenant, client, _permit: permit }, body).await
    }
}

/// What a request's head says of its body.
struct AnnouncedBody {
    len: Option<u64>,
    /// The client sends the body only after a "100 Continue", which hyper sends at the first read.
    awaits_continue: bool,
}

impl AnnouncedBody {
    fn of(head: &Parts, body: &Incoming) -> Self {
        let awaits_continue = head.headers.contains_key(hyper::header::EXPECT);
        Self { len: body.size_hint().exact(), awaits_continue }
    }

    /// Has the answer end its connection, if the call did not read the body to its end.
    fn close_if_unread(self, mut body: Incoming, answer: Answer) -> Answer {
        if self.awaits_continue && self.len == Some(0) {
            // hyper sends no "100 Continue" for an empty body, and botocore then misreads the next
            // answer on the connection.
            return answer.with("connection", "close");
        }
        // A body of unknown length may not show its end, although a call that succeeded has read
        // it.
        if body.is_end_stream() || (self.len.is_none() && answer.status().is_success()) {
            return answer;
        }
        // A first read would tell a client that still waits for "100 Continue" to send everything.
        let is_untouched = self.len.is_some() && body.size_hint().exact() == self.len;
        if !(self.awaits_continue && is_untouched) {
            let drain = async move { while let Some(Ok(_)) = body.frame().await {} };
            tokio::spawn(tokio::time::timeout(LINGER, drain));
        }
        answer.with("connection", "close")
    }
}
