//! A request's way through the gateway: parse, check the signature, route, call, answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_client::{AccessKey, Client, Locker, Object};
use berth_metrics::{counters, register};
use http_body_util::BodyExt;
use hyper::Method;
use hyper::body::{Body as _, Incoming};
use hyper::http::request::Parts;
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, Registry, exponential_buckets};
use tokio::sync::OwnedSemaphorePermit;

use crate::admission::memory::Memory;
use crate::auth::signature::Signatures;
use crate::auth::tenants::{Tenant, Tenants};
use crate::calls;
use crate::cors::Cors;
use crate::error::Result;
use crate::http::answer::{self, Answer, Builder};
use crate::http::error_body::Subject;
use crate::http::health;
use crate::http::request::{Domains, Request};
use crate::routing::route::{Call, route};

/// How long the rest of a refused body is read, so that its sender gets to see the refusal.
const LINGER: Duration = Duration::from_secs(5);

pub struct Gateway {
    pub tenants: Arc<Tenants>,
    pub memory: Arc<Memory>,
    pub cors: Cors,
    pub is_https: bool,
    signatures: Signatures,
    requests: IntCounterVec,
    seconds: HistogramVec,
}

/// A request that has been let in.
pub struct Context {
    pub gateway: Arc<Gateway>,
    pub request: Request,
    pub tenant: Arc<Tenant>,
    pub client: Client,
    _admitted: OwnedSemaphorePermit,
}

impl Context {
    pub fn locker(&self) -> Locker {
        self.client.locker(&self.request.bucket)
    }

    pub fn object(&self) -> Object {
        self.locker().object(&self.request.key)
    }
}

/// What is known of a request, however far it came.
#[derive(Default)]
struct Notes {
    subject: Subject,
    call: Option<Call>,
    cors: Vec<(&'static str, String)>,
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
            memory: Arc::default(),
            cors: Cors::new(),
            is_https,
            requests: counters(
                registry,
                "berth_s3_requests_total",
                "S3 requests",
                &["call", "status"],
            )?,
            seconds: register(registry, HistogramVec::new(seconds, &["call"])?)?,
        })
    }

    pub async fn answer(self: &Arc<Self>, request: hyper::Request<Incoming>) -> Answer {
        let (head, mut body) = request.into_parts();
        let waits = head.headers.contains_key(hyper::header::EXPECT);
        let started = Instant::now();
        let id = format!("{:016X}", rand::random::<u64>());
        let mut notes = Notes { subject: Subject::unread(id.clone()), ..Notes::default() };
        let unread = body.size_hint().exact();
        let outcome = self.serve(head, &mut body, &mut notes).await;
        let call = notes.call.map_or_else(|| "other".to_owned(), |call| format!("{call:?}"));
        let mut answer = outcome.unwrap_or_else(|refusal| {
            refusal.log(&call, &id);
            answer::refusal(refusal, &notes.subject)
        });
        if waits && unread == Some(0) {
            // hyper sends no "100 Continue" for no bytes, and botocore then misreads the connection's next answer.
            answer = answer.with("connection", "close");
        } else if !body.is_end_stream() && (unread.is_some() || !answer.status().is_success()) {
            answer = answer.with("connection", "close");
            // To read would tell a client that waits for "100 Continue" to send it all.
            if !waits || unread.is_none() || body.size_hint().exact() != unread {
                let drain = async move { while let Some(Ok(_)) = body.frame().await {} };
                tokio::spawn(tokio::time::timeout(LINGER, drain));
            }
        }
        self.requests.with_label_values(&[&call, answer.status().as_str()]).inc();
        self.seconds.with_label_values(&[&call]).observe(started.elapsed().as_secs_f64());
        let headers =
            notes.cors.into_iter().chain([("x-amz-id-2", id.clone()), ("x-amz-request-id", id)]);
        headers.fold(answer, |answer, (name, value)| answer.with(name, value))
    }

    async fn serve(
        self: &Arc<Self>,
        head: Parts,
        body: &mut Incoming,
        notes: &mut Notes,
    ) -> Result<Answer> {
        let mut request =
            Request::parse(head, notes.subject.request_id.clone(), &self.signatures.domains)?;
        notes.subject = Subject::of(&request);
        if let Some(answer) = health::check(&request, self.tenants.admin.is_connected()) {
            return Ok(answer);
        }
        if request.method == Method::OPTIONS {
            return Box::pin(self.cors.preflight(self.tenants.admin.client().await?, &request))
                .await;
        }
        let form = request
            .header("content-type")
            .is_some_and(|kind| kind.to_ascii_lowercase().starts_with("multipart/form-data"));
        let tenant = match form && request.method == Method::POST {
            true => Err(crate::error::because(
                s3s::S3ErrorCode::NotImplemented,
                "form uploads are not implemented: presign a PUT",
            )),
            false => self.signatures.check(&mut request).await,
        };
        if request.header("origin").is_some() && !request.bucket.is_empty() {
            notes.cors =
                Box::pin(self.cors.headers(self.tenants.admin.client().await?, &request)).await;
        }
        let tenant = tenant?;
        let call = *notes.call.insert(route(&request)?);
        let (admitted, client) = (tenant.admit()?, tenant.client().await?.clone());
        let context =
            Context { gateway: self.clone(), request, tenant, client, _admitted: admitted };
        calls::make(call, context, body).await
    }
}
