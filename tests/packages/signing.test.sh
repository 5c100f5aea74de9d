#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What `make deb` does with a key before it compiles. `make test-secure-boot` boots a signed kernel.
# shellcheck source=tests/build/tap.sh
. "$(dirname "$0")/../build/tap.sh"
# shellcheck source=packaging/signing.sh
. "$ROOT/packaging/signing.sh"

# new_key NAME [OPTION...]: NAME.key and NAME.pem, in the scratch folder.
new_key() {
	local options=("${@:2}")
	openssl req -new -x509 -nodes -subj "/CN=$1" -keyout "$scratch/$1.key" -out "$scratch/$1.pem" \
		"${options[@]:--newkey=rsa:2048}" 2>/dev/null
}

# refused KEY CERT MESSAGE: the config is absent, so a key that got through would fail otherwise.
refused() {
	expect_status 2 make deb CONFIG="$scratch/absent" SIGN_KEY="${1:+$scratch/$1}" SIGN_CERT="${2:+$scratch/$2}"
	expect_error "$3"
}

configure_with() {
	expect_status 0 env SIGN_KEY="$scratch/$1" SIGN_CERT="$scratch/$2" \
		packaging/configure.sh "$scratch/config" "$scratch/kernel"
}

release() { grep ^CONFIG_LOCALVERSION= "$scratch/kernel/.config"; }

test_missing_and_swapped_files_are_named() {
	new_key own
	refused own.key '' 'SIGN_CERT is missing'
	refused '' own.pem 'SIGN_KEY is missing'
	refused gone.key own.pem 'cannot read SIGN_KEY'
	refused own.key . 'cannot read SIGN_CERT'
	refused own.pem own.key 'is not a private key'
	refused own.key own.key 'is not a certificate'
	expect_status 2 make deb SIGN_KEY="$scratch/own.key" SIGN_CERT="$scratch/own.pem"
	expect_error 'add CONFIG=FILE'
}

test_keys_that_cannot_sign_a_kernel_are_named() {
	new_key own
	new_key curve -newkey ec -pkeyopt ec_paramgen_curve:P-256
	new_key short -newkey rsa:1024
	new_key modules -key "$scratch/own.key" -addext "extendedKeyUsage=codeSigning,$MODULES_ONLY_PURPOSE"
	openssl pkey -in "$scratch/own.key" -aes256 -passout pass:secret -out "$scratch/locked.key"
	openssl pkey -in "$scratch/own.key" -outform DER -out "$scratch/der.key"
	refused own.key short.pem 'is not the certificate of SIGN_KEY'
	refused curve.key curve.pem 'is not an RSA key'
	refused short.key short.pem 'is not an RSA key of 2048'
	refused own.key modules.pem 'for modules only'
	refused locked.key own.pem 'has a passphrase'
	refused der.key own.pem 'is not a private key in PEM form'
}

test_the_kernel_gets_the_certificate_alone_and_another_makes_a_new_release() {
	local first
	new_key own
	new_key other
	cat "$scratch"/own.{key,pem} >"$scratch/key and certificate"
	openssl x509 -in "$scratch/other.pem" -outform DER -out "$scratch/other.der"
	printf 'CONFIG_%s=y\n' 64BIT X86_64 >"$scratch/config"
	configure_with 'key and certificate' 'key and certificate'
	[[ $(grep -cxE 'CONFIG_(EFI_STUB|MODULE_SIG_ALL)=y' "$scratch/kernel/.config") == 2 ]]
	cmp "$scratch/own.pem" "$scratch/kernel/$(sed -nE 's/^CONFIG_MODULE_SIG_KEY="(.*)"/\1/p' "$scratch/kernel/.config")"
	first=$(release)
	sleep 1
	configure_with other.key other.der
	[[ $(release) > $first ]]
}

test_a_folder_with_a_private_key_is_not_packaged() {
	new_key own
	mkdir "$scratch/root"
	cp "$scratch/own.pem" "$scratch/root"
	refuse_private_keys "$scratch/root"
	cp "$scratch/own.key" "$scratch/root/notes"
	# shellcheck disable=SC2016 # the inner shell expands it
	expect_status 1 bash -c '. scripts/lib.sh && . packaging/signing.sh && refuse_private_keys "$0"' "$scratch/root"
	expect_error 'a private key would be packaged, in /notes'
}

run_tests "$@"
