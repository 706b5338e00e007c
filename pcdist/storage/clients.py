"""Makes obstore's client for a bucket, from storage options in fsspec's words or in obstore's.

A function here returns None for options that it cannot translate. fsspec then serves the bucket.
"""

import os
import re
import sys
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from pcdist.storage.faults import StoreError, cause_of

CLOUDS = {"s3": "s3", "s3a": "s3", "gs": "gs", "gcs": "gs", "az": "az", "abfs": "az", "abfss": "az"}

# For each cloud: obstore's settings that are taken as they are, and fsspec's names for some.
_OWN = {
    "s3": "access_key_id secret_access_key session_token endpoint region skip_signature "
    "request_payer virtual_hosted_style_request server_side_encryption sse_kms_key_id "
    "checksum_algorithm s3_express disable_bulk_delete profile verify",
    "gs": "service_account service_account_key application_credentials bearer_token base_url "
    "skip_signature",
    "az": "account_name account_key sas_key client_id client_secret tenant_id endpoint "
    "use_azure_cli use_emulator skip_signature",
}
_RENAMED = {
    "s3": {
        **dict.fromkeys(("key", "username", "aws_access_key_id"), "access_key_id"),
        **dict.fromkeys(("secret", "password", "aws_secret_access_key"), "secret_access_key"),
        **dict.fromkeys(("token", "aws_session_token"), "session_token"),
        "endpoint_url": "endpoint",
        "region_name": "region",
        "requester_pays": "request_payer",
        "anon": "skip_signature",
    },
    "gs": {"endpoint_url": "base_url", "anon": "skip_signature"},
    "az": {"sas_token": "sas_key", "endpoint_url": "endpoint", "anon": "skip_signature"},
}
# A request has no limit as a whole, as it may be large. It fails when it stalls.
_TIMES = {"connect_timeout": "10s", "read_timeout": "30s", "timeout": "1h"}
_RENEW = timedelta(minutes=9)  # botocore renews its keys at least ten minutes before they expire.


def settings_for(scheme: str, options: Mapping[str, Any]) -> dict[str, Any] | None:
    """Translate storage options, with any defaults that the user has configured for fsspec."""
    cloud, given = CLOUDS[scheme], {**_configured(scheme), **options}
    given = {**(given.pop("client_kwargs", None) or {}), **given}
    settings = {_RENAMED[cloud].get(k, k): value for k, value in given.items() if value is not None}
    if cloud == "gs" and settings.get("token") == "anon":
        settings["skip_signature"] = bool(settings.pop("token"))
    known = settings.keys() <= set(_OWN[cloud].split())
    return settings if known and all(isinstance(v, str | bool) for v in settings.values()) else None


def _configured(scheme: str) -> Mapping[str, Any]:
    folder = Path(os.environ.get("FSSPEC_CONFIG_DIR") or os.path.expanduser("~/.config/fsspec"))  # noqa: PTH111
    if "fsspec" in sys.modules or folder.exists() or any("FSSPEC_" in name for name in os.environ):
        import fsspec.config

        return fsspec.config.conf.get(scheme, {})
    return {}


def new_client(url: str, settings: Mapping[str, Any]) -> Any:
    """Make the client for the bucket at `url`. `Retrier` tries its requests again, not obstore."""
    from obstore import store

    scheme, _, bucket = url.partition("://")
    config, client = dict(settings), dict[str, Any](_TIMES, allow_http=True)
    rest: dict[str, Any] = {"client_options": client, "retry_config": {"max_retries": 0}}
    try:
        if CLOUDS[scheme] == "s3":
            provider = _complete_s3(bucket, config, client)
            return store.S3Store(bucket, credential_provider=provider, **config, **rest)
        if CLOUDS[scheme] == "gs":
            return store.GCSStore(bucket, **config, **rest)
        return store.AzureStore.from_url(url if "@" in url else f"az://{bucket}", **config, **rest)
    except StoreError:
        raise
    except Exception as error:
        cause = cause_of(RuntimeError(str(error).partition("\n")[0]), settings)
        raise StoreError(f"Cannot connect to {url}: {cause}. Check --storage-option.") from None


def _complete_s3(
    bucket: str, config: dict[str, Any], client: dict[str, Any]
) -> Callable[[], Any] | None:
    """Add what AWS's own tools would find, and return the source of keys if none are given."""
    profile, verify = config.pop("profile", None), config.pop("verify", True)
    authority = verify if isinstance(verify, str) else os.environ.get("AWS_CA_BUNDLE")
    client["allow_invalid_certificates"] = verify is False
    if endpoint := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        config.setdefault("endpoint", endpoint)
    provider = None
    in_environment = "AWS_ACCESS_KEY_ID" in os.environ and profile is None
    if not (config.get("skip_signature") or "access_key_id" in config or in_environment):
        provider = _from_botocore(profile, config)
    elif "access_key_id" in config and "session_token" not in config:
        # obstore would pair these keys with a session token from the environment.
        keys = {name: config.pop(name, "") for name in ("access_key_id", "secret_access_key")}

        def provider() -> Any:
            return {**keys, "token": None, "expires_at": None}

    if "endpoint" in config:
        _name_bucket_in_host(bucket, config)
        # In obstore, this one overrules the environment.
        config["aws_endpoint_url_s3"] = config["endpoint"]
    if authority and not config.get("endpoint", "").startswith("http://"):
        client["root_certificate"] = Path(authority).read_bytes()
    return provider


def _name_bucket_in_host(bucket: str, config: dict[str, Any]) -> None:
    """Complete the endpoint for `virtual_hosted_style_request`, as obstore expects its user to.

    The host of a numeric address cannot hold a name, so there the bucket stays in the path.
    """
    scheme, _, host = config["endpoint"].rstrip("/").partition("://")
    virtual = str(config.get("virtual_hosted_style_request")).lower() == "true"
    if virtual and not (f"{host}.".startswith(f"{bucket}.") or host.endswith(f"/{bucket}")):
        numeric = re.fullmatch(r"[\d.:]+|\[.*", host)
        config["endpoint"] = f"{scheme}://" + (
            f"{host}/{bucket}" if numeric else f"{bucket}.{host}"
        )


def _from_botocore(profile: str | None, config: dict[str, Any]) -> Callable[[], Any]:
    """Take keys from profiles, single sign-on and roles, of which obstore reads only some."""
    import botocore.session

    session = botocore.session.Session(profile=profile)
    for theirs, ours in (("region", "region"), ("endpoint_url", "endpoint")):
        value = session.get_scoped_config().get(theirs)
        if value and not (
            ours == "region" and {"AWS_REGION", "AWS_DEFAULT_REGION"} & {*os.environ}
        ):
            config.setdefault(ours, value)
    if (credentials := session.get_credentials()) is None:
        raise StoreError(
            "No AWS keys were found. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give "
            "--storage-option profile=NAME, or --storage-option anon=true for a public bucket."
        )

    def provider() -> Any:
        now = credentials.get_frozen_credentials()
        keys = {"access_key_id": now.access_key, "secret_access_key": now.secret_key}
        return {**keys, "token": now.token, "expires_at": datetime.now(UTC) + _RENEW}

    provider()  # An expired sign-on is reported here, in botocore's words.
    return provider


def region_of(url: str, client: Any) -> str | None:
    """Ask S3 where a bucket is. It tells anyone, even in a refusal."""
    import urllib.error
    import urllib.request

    endpoint = client.config.get("endpoint") or "https://s3.amazonaws.com"
    request = urllib.request.Request(f"{endpoint}/{url.partition('://')[2]}", method="HEAD")
    try:
        with urllib.request.urlopen(request, timeout=10) as answer:
            return answer.headers.get("x-amz-bucket-region")
    except urllib.error.HTTPError as refusal:
        return refusal.headers.get("x-amz-bucket-region")
    except OSError:
        return None
