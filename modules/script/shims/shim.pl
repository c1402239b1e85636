#!/usr/bin/perl
# Runs a script that was written for FreeRADIUS's rlm_perl. ../src/wire.rs describes the protocol.
# It needs only the modules of perl-base.

package Radgate::Shim;

use strict;
use warnings;

my $DETACH = 0;
my $XLAT   = 10;
my $FIELDS = '(V/a)*';
my $BODY   = "a $FIELDS";
my $CALL   = "a4 $FIELDS";
my $RESULT = "a $CALL";

my $DETACH_SECONDS = 2;
my $OWN_PROCESS    = $$;

## no critic (ProhibitPackageVars, ProhibitNoWarnings)
my ( $config, $control_copy, @lists ) = do {
    no warnings 'once';
    (
        \%main::RAD_PERLCONF,      \%main::RAD_CONFIG,
        \%main::RAD_REQUEST,       \%main::RAD_REPLY,
        \%main::RAD_CHECK,         \%main::RAD_STATE,
        \%main::RAD_REQUEST_PROXY, \%main::RAD_REQUEST_PROXY_REPLY,
    );
};
## use critic
my $control = $lists[2];

my ( $socket, $wake_up, @functions, %expansion_at, $expansions );

# That of the latest call to have begun, or else that of the set-up.
my $number = pack 'V', 0;

# A script's strings leave as the octets that Perl holds, as they do in FreeRADIUS.
sub octets_of {
    my ($value) = @_;
    my $text = defined $value ? "$value" : q{};
    utf8::encode($text) if utf8::is_utf8($text);
    return $text;
}

sub radiusd::radlog {
    my ( $level, $text ) = @_;

    # radgate would take a child's line for another call's, and so hide the wrong secrets in it.
    return if $$ != $OWN_PROCESS;
    send_body( pack $BODY, 'L', octets_of($level), octets_of($text) );
    return;
}

sub radiusd::xlat {
    my ($text) = @_;
    my $position = $expansion_at{$text};
    if ( defined $position && defined $expansions ) {
        return ( unpack $FIELDS, $expansions )[$position];
    }
    return $text if $text !~ /%/xms;
    my ( undef, $file, $line ) = caller;
    die "radiusd::xlat can expand only the texts in `expansions`, and only in a request, at $file line $line.\n";
}

# The script gets an empty standard input, and its standard output joins standard error.
sub take_streams {
    ## no critic (RequireBriefOpen)
    open $socket,  '+<&', 0           or die "cannot take the socket: $!\n";
    open $wake_up, '>&',  1           or die "cannot take standard output: $!\n";
    open STDIN,    '<',   '/dev/null' or die "cannot open /dev/null: $!\n";
    open STDOUT,   '>&',  2           or die "cannot redirect standard output: $!\n";
    ## use critic
    binmode $socket;
    binmode $wake_up;
    $| = 1;    ## no critic (RequireLocalizedPunctuationVars)
    return;
}

# A child that the script has forked shares the socket, and the script's connections too. So it must
# not serve, nor run END blocks and destructors.
sub end_if_forked {
    return if $$ == $OWN_PROCESS;
    require POSIX;
    return POSIX::_exit(1);    ## no critic (ProtectPrivateSubs)
}

sub send_body {
    my ($body) = @_;
    my $frame  = pack 'V/a', $body;
    while ( ( my $written = syswrite( $socket, $frame ) // 0 ) != length $frame ) {
        return if !$written && !$!{EINTR};
        substr $frame, 0, $written, q{};
    }
    return;
}

sub read_octets {
    my ($length) = @_;
    my $octets = q{};
    while ( length $octets < $length ) {
        my $count = sysread $socket, $octets, $length - length $octets, length $octets;
        return if !$count && ( defined $count || !$!{EINTR} );
    }
    return $octets;
}

# The letter and the fields, or nothing once radgate has closed the socket.
sub read_frame {
    my $header = read_octets(4)                     // return;
    my $frame  = read_octets( unpack 'V', $header ) // return;

    # Under -T, FreeRADIUS's hashes are not tainted either.
    ($frame) = $frame =~ /(.*)/xms if ${^TAINT};

    # In one step, `unpack` would die on a frame that has no fields.
    my ( $letter, $fields ) = unpack 'a a*', $frame;
    return ( $letter, unpack $FIELDS, $fields );
}

sub end_batch {
    send_body("E$number");
    syswrite $wake_up, q{.};
    return;
}

sub read_config {
    my ($table) = @_;
    my @fields  = unpack $FIELDS, $table;
    my %entries;
    while ( my ( $key, $kind, $value ) = splice @fields, 0, 3 ) {
        $entries{$key} = $kind eq 'table' ? read_config($value) : $value;
    }
    return \%entries;
}

sub set_up {
    my ( $names, $table, $file, $texts ) = @_;
    %{$config} = %{ read_config($table) };
    my @texts = unpack $FIELDS, $texts;
    @expansion_at{@texts} = 0 .. $#texts;
    $0 = $file;    ## no critic (RequireLocalizedPunctuationVars)

    -r $file or die "cannot read $file: $!\n";

    # A bare block would be a loop, which a stray `next` in the script could leave unnoticed.
    do {
        package main;    ## no critic (ProhibitMultiplePackages)
        do $file;
    };
    end_if_forked();
    die "$@\n" if $@;
    @functions = map { \&{"main::$_"} } unpack $FIELDS, $names;

    # FreeRADIUS calls it in each thread, so this is where scripts connect to their databases.
    main->CLONE if main->can('CLONE');
    return;
}

# An attribute with several values is a reference to an array.
sub fill_with_arrays {
    my ( $hash, @fields ) = @_;
    %{$hash} = ();
    while ( my ( $name, $value ) = splice @fields, 0, 2 ) {
        push @{ $hash->{$name} }, $value;
    }
    for my $values ( values %{$hash} ) {
        $values = $values->[0] if @{$values} == 1;
    }
    return;
}

sub pack_hash {
    my ($hash) = @_;
    return pack $FIELDS, %{$hash} if !grep { ref || !defined || utf8::is_utf8($_) } %{$hash};
    my @fields;
    for my $name ( keys %{$hash} ) {
        my $value = $hash->{$name};
        push @fields, map { defined $_ ? ( $name, "$_" ) : () } ref $value eq 'ARRAY' ? @{$value} : $value;
    }
    utf8::is_utf8($_) and utf8::encode($_) for @fields;
    return pack $FIELDS, @fields;
}

# Every request comes through here, so it is one function with as few operations as will do.
sub run_call {
    my ($call) = @_;
    ( $number, my $function, my $arguments, $expansions, my @given ) = unpack $CALL, $call;
    $function = ord $function;

    # From here on, @given has what each hash looks like, unless that cannot show every change.
    my $position = 0;
    for my $given (@given) {
        my $hash = $lists[ $position++ ];
        if ( !length $given ) {
            %{$hash} = ();
        }
        elsif ( ( %{$hash} = unpack $FIELDS, $given ) == 2 * keys %{$hash} ) {
            $given = join "\0", %{$hash};
        }
        else {
            fill_with_arrays( $hash, unpack $FIELDS, $given );
            $given = q{};
        }
    }
    %{$control_copy} = %{$control};

    # A stray `next`, `last` or `redo` goes to the nearest loop among the callers, which is this
    # block. The shim has no labels, so `goto` and the forms with a label die.
    my ( $result, $error, $has_begun );
    {
        last if $has_begun++;
        my $has_returned = eval { $result = $functions[$function]->( unpack $FIELDS, $arguments ); 1 };
        $error = $has_returned ? q{} : octets_of($@) || 'it died';
    }
    end_if_forked() if $$ != $OWN_PROCESS;
    $error //= 'it used `next`, `last` or `redo` outside a loop';

    no warnings qw(numeric uninitialized);    ## no critic (ProhibitNoWarnings)
    return send_body( pack $RESULT, 'R', $number, octets_of($result), $error ) if $function == $XLAT;
    $position = 0;
    for my $given (@given) {
        my $hash = $lists[ $position++ ];
        $given = !%{$hash} || $given eq join( "\0", %{$hash} ) ? q{} : pack_hash($hash);
    }
    return send_body( pack $RESULT, 'R', $number, int $result, $error, @given );
}

sub serve {
    my $watched = q{};
    vec( $watched, fileno $socket, 1 ) = 1;
    while ( my ( $letter, @calls ) = read_frame() ) {
        next if $letter ne 'C';
        while ( defined( my $call = shift @calls ) ) {
            run_call($call);

            # Only a recall, or the end of the socket, can come during a batch.
            last if @calls && select( my $readable = $watched, undef, undef, 0 );
        }
        end_batch();
    }
    return;
}

sub run {
    take_streams();
    local $SIG{PIPE} = 'IGNORE';
    my ( undef, @set_up ) = read_frame() or return;
    my $is_ready = eval { set_up(@set_up); 1 };
    end_if_forked();
    send_body( pack $RESULT, 'R', $number, q{}, $is_ready ? q{} : octets_of($@) );
    end_batch();
    return if !$is_ready;

    serve();
    undef $expansions;

    # If radgate has gone, nothing else would end a script that hangs here.
    local $SIG{ALRM} = 'DEFAULT';
    alarm $DETACH_SECONDS;
    my $has_detached = eval { $functions[$DETACH]->() if defined &{ $functions[$DETACH] }; 1 };
    end_if_forked();
    die "$@\n" if !$has_detached;
    return;
}

run();
