//! What ties a request to the type of its response, and to its number on the wire.

use berth_types::Result;
use berth_types::codec::{Decodable, Encodable, encode};
use minicbor::bytes::ByteVec;

/// A request, which names the type of its response. Callers and servers both go through that name,
/// so they cannot disagree about it and still compile.
pub trait Request: Sized {
    /// What a server answers if the request succeeds.
    type Response: Encodable + Decodable;

    /// Encodes a response to this kind of request.
    fn encode_response(response: &Self::Response) -> ByteVec {
        encode(response).into()
    }

    /// Has `handle` serve this request, and encodes its response.
    fn respond(self, handle: impl FnOnce(Self) -> Result<Self::Response>) -> Result<ByteVec> {
        handle(self).map(|response| Self::encode_response(&response))
    }
}

/// Declares an enum of requests from rows of `number => Request -> Response`.
///
/// Each request is a struct of the same name as its variant. It is encoded as the pair of its
/// number and its fields. With `in Outer::Variant`, each request also converts to that outer
/// message.
macro_rules! requests {
    (
        $(#[$doc:meta])*
        pub enum $name:ident in $outer:ident::$variant:ident {
            $($number:literal => $request:ident $(-> $response:ty)?,)+
        }
    ) => {
        requests! {
            $(#[$doc])*
            pub enum $name { $($number => $request $(-> $response)?,)+ }
        }

        $(impl From<$request> for $outer {
            fn from(request: $request) -> Self {
                Self::$variant(request.into())
            }
        })+
    };
    (
        $(#[$doc:meta])*
        pub enum $name:ident {
            $($number:literal => $request:ident $(-> $response:ty)?,)+
        }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Debug)]
        pub enum $name {
            $($request($request),)+
        }

        $(
            impl From<$request> for $name {
                fn from(request: $request) -> Self {
                    Self::$request(request)
                }
            }

            $(impl $crate::Request for $request {
                type Response = $response;
            })?
        )+

        impl<C> minicbor::Encode<C> for $name {
            fn encode<W: minicbor::encode::Write>(
                &self,
                encoder: &mut minicbor::Encoder<W>,
                context: &mut C,
            ) -> std::result::Result<(), minicbor::encode::Error<W::Error>> {
                match self {
                    $(Self::$request(request) => {
                        encoder.array(2)?.i64($number)?.encode_with(request, context)?.ok()
                    })+
                }
            }
        }

        impl<'b, C> minicbor::Decode<'b, C> for $name {
            fn decode(
                decoder: &mut minicbor::Decoder<'b>,
                context: &mut C,
            ) -> std::result::Result<Self, minicbor::decode::Error> {
                use minicbor::decode::Error;

                let start = decoder.position();
                if decoder.array()? != Some(2) {
                    return Err(Error::message("expected a request's number and fields").at(start));
                }
                match decoder.i64()? {
                    $($number => decoder.decode_with(context).map(Self::$request),)+
                    unknown => Err(Error::unknown_variant(unknown).at(start)),
                }
            }
        }
    };
}
