//! A request's way through the gateway: parse, check the signature, route, admit, call, answer.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_client::gateway::{self, Origin, S3Request};
use berth_client::{Client, ErrorKind};
use berth_fair::Cpu;
use berth_types::tenant::Payer;
use http_body_util::BodyExt;
use hyper::Method;
use hyper::body::{Body as _, Incoming};
use hyper::http::request::Parts;
use prometheus::Registry;
use s3s::S3ErrorCode as Code;

use crate::admission::blocking::Blocking;
use crate::admission::budget::{Budget, USUAL_HEAD_BYTES};
use crate::admission::memory::{Grant, MemoryPool};
use crate::admission::peer::Peer;
use crate::audit::Attempt;
use crate::auth::keys::{Key, Keys};
use crate::auth::payers::Payers;
use crate::auth::signature::{self, Signatures};
use crate::body::md5_lanes::Md5Groups;
use crate::calls::needs;
use crate::context::{Context, Shared};
use crate::cors::cache::CorsCache;
use crate::cors::rules::CorsHeaders;
use crate::error::{Refusal, Result, because};
use crate::form::{self, Form};
use crate::headers::version;
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::error_body::ErrorContext;
use crate::http::request::{Domains, Request};
use crate::http::sender::{Sender, TrustedProxies};
use crate::metrics::Metrics;
use crate::readiness::Readiness;
use crate::routing::route::{route, route_form};
use crate::sts::web_identity::Issuers;
use crate::{Config, calls, cors, health, sts};

/// How long the rest of a refused body is read, so that its sender gets to see the refusal.
const LINGER: Duration = Duration::from_secs(5);

pub struct Gateway {
    pub budget: Budget,
    pub cpu: Cpu,
    pub keys: Arc<Keys>,
    pub shared: Arc<Shared>,
    pub metrics: Metrics,
    pub readiness: Readiness,
    signatures: Signatures,
    payers: Arc<Payers>,
    proxies: TrustedProxies,
    issuers: Issuers,
}

/// What has been learned of a request so far. Its answer needs this, wherever the request fails.
#[derive(Default)]
struct Progress {
    error_context: ErrorContext,
    call: Option<&'static str>,
    /// The call that it would have been, if it failed before it was routed.
    attempted_call: Option<&'static str>,
    is_for_sts: bool,
    /// Its address, if a proxy has told that, and its key, once that is proved.
    address: Option<IpAddr>,
    key: Option<Arc<Key>>,
    /// The web identity that it has proved.
    identity: Option<String>,
    /// What it is about, if that is no object: a listing's prefix, or a role.
    subject: Option<String>,
    cors_headers: CorsHeaders,
    grant: Option<Arc<Grant>>,
}

/// Who has signed a request, and who pays for it.
struct Signer {
    key: Arc<Key>,
    payer: Payer,
    /// The form that had the signature, if the request is such an upload.
    form: Option<Box<Form>>,
}

impl Gateway {
    pub fn new(config: &Config, budget: Budget, registry: &Registry) -> berth_client::Result<Self> {
        let cpu = Cpu::new();
        let keys =
            Arc::new(Keys::new(config.cluster.clone(), config.admin.clone(), budget.keys_max));
        let blocking = Blocking::new();
        let shared = Shared {
            refusals: Default::default(),
            memory: Arc::new(MemoryPool::new(budget.request_bytes)),
            windows: Arc::default(),
            md5_groups: Md5Groups::new(tokio::runtime::Handle::current().metrics().num_workers()),
            cors: CorsCache::new(blocking.clone()),
            blocking,
            is_https: config.tls.is_some(),
        };
        Ok(Self {
            signatures: Signatures::new(keys.clone(), Domains(config.domains.clone())),
            proxies: TrustedProxies(config.trusted_proxies.clone()),
            issuers: Issuers::new(config.issuers.clone())?,
            payers: Arc::new(Payers::new(budget.keys_max, cpu.clone())),
            metrics: Metrics::new(registry, budget)
                .map_err(|error| ErrorKind::Other.because(error.to_string()))?,
            readiness: Readiness::default(),
            shared: Arc::new(shared),
            budget,
            cpu,
            keys,
        })
    }

    /// Why the gateway is not ready, if it is not.
    pub fn obstacle(&self) -> Option<&'static str> {
        self.readiness.obstacle(self.keys.is_connected())
    }

    /// Serves a request, and does what every answer needs: an error's body, metrics and its id.
    pub async fn answer(&self, request: hyper::Request<Incoming>, peer: &Arc<Peer>) -> Answer {
        let started = Instant::now();
        let id = format!("{:016X}", rand::random::<u64>());
        let (head, mut body) = request.into_parts();
        let announced = AnnouncedBody::of(&head, &body);
        let mut progress =
            Progress { error_context: ErrorContext::unread(id.clone()), ..Progress::default() };

        let outcome = self.serve(head, &mut body, peer, &mut progress).await;

        if let Err(refusal) = &outcome {
            self.audit(&progress, peer, refusal);
        }
        let Progress { error_context, call, cors_headers, grant, is_for_sts, .. } = progress;
        let call = call.unwrap_or("other");
        let refuse = |refusal: Refusal| {
            refusal.log(call, &id);
            if let Some(cause) = refusal.overload {
                self.metrics.count_shed(cause);
            }
            if is_for_sts {
                sts::answer::refusal(&refusal, &id)
            } else {
                answer::refusal(refusal, &error_context)
            }
        };
        let answer = outcome.unwrap_or_else(refuse).with_all(cors_headers);
        let answer = self.count_until_sent(answer, grant, peer).unwrap_or_else(refuse);
        let answer = announced.close_if_unread(body, answer, peer);
        self.metrics.count_request(call, answer.status(), started.elapsed());
        answer.with_request_id(id)
    }

    fn audit(&self, progress: &Progress, peer: &Peer, refusal: &Refusal) {
        let request = &progress.error_context;
        let claimed_id = request.access_key_id.as_deref().filter(|_| progress.key.is_none());
        // An id that is no key's could be a secret in the wrong variable, and is left out.
        let claimed = claimed_id.and_then(|id| self.keys.name_of(id));
        let detail = match (claimed, &progress.identity) {
            (_, Some(identity)) => Some(format!("for the identity {identity}")),
            (claimed, None) => claimed.map(|name| format!("claimed to be {name}")),
        };
        let attempt = Attempt {
            call: progress.call.or(progress.attempted_call).unwrap_or("Unknown"),
            request,
            address: progress.address.unwrap_or(peer.address),
            key: progress.key.as_deref(),
            name: progress.subject.as_deref().unwrap_or(&request.key),
            detail,
        };
        self.shared.refusals.note(attempt, refusal);
    }

    async fn serve(
        &self,
        head: Parts,
        body: &mut Incoming,
        peer: &Arc<Peer>,
        progress: &mut Progress,
    ) -> Result<Answer> {
        let memory = &self.shared.memory;
        let head_bytes = needs::of_headers(&head.headers) + needs::of_uri(&head.uri);
        let as_a_stranger = |_: &Refusal| peer.meter.charge_to(Payer::STRANGERS);
        let head_grant = (head_bytes > USUAL_HEAD_BYTES)
            .then(|| memory.try_admit_head(peer, needs::of_head(head_bytes)))
            .transpose()?;
        let id = progress.error_context.request_id.clone();
        let request =
            Request::parse(head, id, &self.signatures.domains).inspect_err(as_a_stranger)?;
        progress.error_context = ErrorContext::of(&request);

        if let Some(answer) = health::check(&request, || self.obstacle()) {
            peer.meter.charge_to(Payer::STRANGERS);
            return Ok(answer);
        }
        // A call that waits for the cluster when an outage begins is ended too, as if its client
        // had gone.
        tokio::select! {
            biased;
            refusal = self.readiness.refusal(&peer.on_outage) => Err(refusal).inspect_err(as_a_stranger),
            outcome = self.call(request, head_bytes, head_grant, body, peer, progress) => outcome,
        }
    }

    /// Serves a request that needs the cluster. `head_grant` is the memory of a large head.
    async fn call(
        &self,
        mut request: Request,
        head_bytes: usize,
        head_grant: Option<Arc<Grant>>,
        body: &mut Incoming,
        peer: &Arc<Peer>,
        progress: &mut Progress,
    ) -> Result<Answer> {
        let memory = &self.shared.memory;
        // A preflight has no signature.
        if request.method == Method::OPTIONS {
            peer.meter.charge_to(Payer::STRANGERS);
            let admin = self.keys.admin().await?;
            return Box::pin(cors::preflight(&self.shared.cors, admin, &request)).await;
        }

        let connection = Sender { address: peer.address, is_secure: self.shared.is_https };
        let sender = self.proxies.sender_of(&request, connection);
        let sender = sender.inspect_err(|_| peer.meter.charge_to(Payer::STRANGERS))?;
        progress.address = Some(sender.address);
        if sts::is_call(&request) {
            return Box::pin(self.call_sts(request, sender, body, peer, progress)).await;
        }

        let is_form = request.is_form_upload();
        let signer = self.identify(&mut request, body, peer).await;
        let payer = signer.as_ref().map_or(Payer::STRANGERS, |signer| signer.payer);
        peer.meter.charge_to(payer);
        if is_form || request.has_forwarded_host() {
            // The check may have found the request to be for another bucket and key.
            progress.error_context = ErrorContext::of(&request);
        }
        // A refusal needs these headers too, or a browser hides it from its script.
        if request.header("origin").is_some() && !request.bucket.is_empty() {
            let admin = self.keys.admin().await?;
            progress.cors_headers =
                Box::pin(cors::headers(&self.shared.cors, admin, payer, &request)).await;
        }
        let routed = if is_form { route_form(&request) } else { route(&request) };
        progress.attempted_call = routed.as_ref().ok().map(|call| call.name());
        if routed.as_ref().is_ok_and(|call| call.is_a_listing()) {
            progress.subject = request.parameter("prefix").map(Into::into);
        }
        if signer.is_err() && !is_form && signature::is_anonymous(&request) {
            progress.key = self.keys.known_anonymous();
        }
        let Signer { key, form, .. } = signer?;
        progress.key = Some(key.clone());

        let call = routed?;
        progress.call = Some(call.name());
        let version = version::parse("versionId", request.parameter("versionId"))?;
        let call_bytes = needs::at_start(call, &request, body.size_hint().exact());
        let fields_bytes = form.as_ref().map_or(0, |form| form.fields.text_bytes());
        let bytes = needs::of_head(head_bytes + fields_bytes) + call_bytes;
        let grant = match head_grant {
            // A request with a large head does not wait, as it might at another's expense.
            Some(_head_grant) => memory.try_admit(payer, peer, bytes)?,
            None => memory.admit(payer, peer, bytes).await?,
        };
        progress.grant = Some(grant.clone());
        let shared = self.shared.clone();
        let client = for_request(&key.client, &request, sender, call.name(), call.shows());
        let context = Context {
            shared,
            request,
            version,
            client,
            key: key.clone(),
            address: sender.address,
            grant,
        };
        let outcome = match form {
            Some(form) => calls::post(context, form, body).await,
            None => calls::make(call, context, key.access.secret(), body).await,
        };
        outcome.map_err(|refusal| {
            self.keys.forget_if_refused(&key, &refusal);
            if key.is_anonymous() { for_a_stranger(refusal) } else { refusal }
        })
    }

    /// Serves a request for a temporary key.
    async fn call_sts(
        &self,
        request: Request,
        sender: Sender,
        body: &mut Incoming,
        peer: &Peer,
        progress: &mut Progress,
    ) -> Result<Answer> {
        progress.is_for_sts = true;
        peer.meter.charge_to(Payer::STRANGERS);
        let call = sts::Call::read(&request, body).await?;
        let name = call.name();
        progress.call = Some(name);
        progress.subject = call.role().map(Into::into);
        let Some(key) = call.signer(&request, &self.keys).await? else {
            let identity = self.issuers.verify(call.token()?).await?;
            progress.identity = Some(identity.to_string());
            let admin = self.keys.admins_key().await?;
            let admin = for_request(&admin.client, &request, sender, name, None);
            return call.serve_with_identity(&request, &identity, &self.keys, &admin).await;
        };
        progress.key = Some(key.clone());
        let client = for_request(&key.client, &request, sender, name, None);
        let outcome = call.serve_signed(&request, &key, &client).await;
        outcome.inspect_err(|refusal| self.keys.forget_if_refused(&key, refusal))
    }

    /// Finds the key that signed a request, and who pays for it.
    async fn identify(
        &self,
        request: &mut Request,
        body: &mut Incoming,
        peer: &Arc<Peer>,
    ) -> Result<Signer> {
        let (key, form) = if request.is_form_upload() {
            // Behind a proxy, the connection's last payer may be another than this sender.
            peer.meter.charge_to(Payer::STRANGERS);
            // This is boxed, so that other requests do not pay for the size of its future.
            let open = Box::pin(async {
                let unchecked = form::read_fields(request, body).await?;
                unchecked.check(request, &self.keys).await
            });
            let (key, form) = open.await?;
            (key, Some(Box::new(form)))
        } else {
            (self.signatures.check(request).await?, None)
        };
        let payer = self.payers.get(&key, &request.bucket).await.map_err(Refusal::from);
        let payer = payer.inspect_err(|refusal| self.keys.forget_if_refused(&key, refusal))?;
        Ok(Signer { key, payer, form })
    }

    /// Keeps as much of the request's memory as its answer needs, until that is written. It fails
    /// only for a large answer to a request that was not admitted.
    fn count_until_sent(
        &self,
        answer: Answer,
        grant: Option<Arc<Grant>>,
        peer: &Arc<Peer>,
    ) -> Result<Answer> {
        let head_bytes = needs::of_headers(answer.headers());
        let whole_bytes = answer.body().size_hint().exact().map(|len| head_bytes + len as usize);
        let grant = match (grant, whole_bytes) {
            (Some(grant), _) => grant,
            (None, None | Some(..=USUAL_HEAD_BYTES)) => return Ok(answer),
            (None, Some(bytes)) => {
                self.shared.memory.try_admit(Payer::STRANGERS, peer, 2 * bytes)?
            }
        };
        if let Some(bytes) = whole_bytes.filter(|_| !answer.body().is_end_stream()) {
            grant.shrink_to(needs::REQUEST_BYTES + head_bytes + bytes);
        }
        let answer = if head_bytes > USUAL_HEAD_BYTES {
            // hyper's buffer for heads never shrinks, so the connection must not stay.
            peer.keep(grant.clone());
            answer.with("connection", "close")
        } else {
            answer
        };
        Ok(answer.map(|body| answer::map_bytes(body, move |bytes| grant.tie_to(bytes))))
    }
}

/// `client`, which tells the cluster where this request comes from and what it is.
fn for_request(
    client: &Client,
    request: &Request,
    sender: Sender,
    call: &str,
    shows: Option<berth_policy::Action>,
) -> Client {
    let id = u64::from_str_radix(&request.id, 16).unwrap_or_default();
    let s3 = Some(S3Request { call: call.into(), id, shows });
    gateway::with_origin(
        client,
        Origin { address: sender.address, is_secure: sender.is_secure, s3 },
    )
}

/// An anonymous caller gets one answer for a private bucket and for none. A leader of format version
/// 1 takes it for an unknown key.
fn for_a_stranger(refusal: Refusal) -> Refusal {
    let hidden = [Code::AccessDenied, Code::NoSuchBucket, Code::InvalidAccessKeyId];
    if hidden.contains(refusal.error.code()) {
        return because(Code::AccessDenied, "the request is not signed, and this is not public");
    }
    refusal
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
    fn close_if_unread(self, mut body: Incoming, answer: Answer, peer: &Peer) -> Answer {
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
            tokio::spawn(peer.meter.run(tokio::time::timeout(LINGER, drain)));
        }
        answer.with("connection", "close")
    }
}
