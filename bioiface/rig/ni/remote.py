"""Carries nidaqmx's remote calls to a board in another process, over a plain socket.

It takes the place of a gRPC channel, whose hand-offs between threads outlast a loop's block.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import grpc

from bioiface.base.remote import Connection


class CallError(grpc.RpcError):
    """A failed call, as nidaqmx reads one."""

    def __init__(self, text: str, ni_code: int = 0) -> None:
        metadata = [SimpleNamespace(key="ni-error", value=ni_code)] if ni_code else []
        self.details, self.trailing_metadata = lambda: text, lambda: metadata
        self.code = lambda: grpc.StatusCode.UNKNOWN


class RemoteCalls(Connection):
    def unary_unary(
        self, path: str, request_serializer: Any, response_deserializer: Any, **_: object
    ) -> Callable[..., Any]:
        def call(request: object, metadata: object = None) -> Any:
            try:
                reply, code = self.exchange(f"{path}\n".encode() + request_serializer(request))
            except OSError as error:
                raise CallError(str(error)) from error
            if code:
                raise CallError(reply.decode(), code)
            return response_deserializer(reply)

        return call

    unary_stream = unary_unary
