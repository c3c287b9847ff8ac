# Runs each hex-encoded program on standard input and prints its result, also in hex. The programs
# write and read data with the real modules through the functions below.
use strict;
use warnings;
no warnings qw(experimental::builtin once);
use Data::Dumper;
use Data::Serializer;
use File::Temp;
use JSON::PP;
use Scalar::Util qw(blessed reftype weaken isweak);
use Storable qw(freeze nfreeze thaw store_fd nstore_fd fd_retrieve);

my $json = JSON::PP->new->utf8->canonical->allow_nonref;
$SIG{__WARN__} = sub { print STDERR @_ unless $_[0] =~ /deprecated key derivation/i };

sub unhex { pack 'H*', shift }
sub wide { my $text = shift; utf8::upgrade($text); $text }

sub options { map { split /=/ } @_ }

# A dialect is a writer's name and then its options, such as "dumper Indent=1 Purity=1".
sub save {
    my ($dialect, $data) = @_;
    my ($writer, @options) = split ' ', $dialect;
    my %options = options(@options);
    return Data::Serializer->new(%options)->serialize($data) if $writer eq 'serialize';
    return Data::Serializer->new(%options)->serialize($data) . "\n" if $writer eq 'serializer';
    if ($writer eq 'dumper') {
        my $dumper = Data::Dumper->new([$data], [delete $options{name} // ()])->Sortkeys(1);
        $dumper->$_($options{$_}) for keys %options;
        return $dumper->Dump;
    }
    local $Storable::canonical = 1;
    return $writer eq 'freeze' ? freeze($data) : nfreeze($data) if $writer =~ /freeze/;
    my $file = File::Temp->new;
    $writer eq 'store' ? store_fd($data, $file) : nstore_fd($data, $file);
    seek $file, 0, 0;
    local $/;
    return scalar <$file>;
}

sub file_of {
    my $file = File::Temp->new;
    print $file shift;
    seek $file, 0, 0;
    return $file;
}

sub load {
    my ($dialect, $bytes) = @_;
    my ($writer, @options) = split ' ', $dialect;
    return Data::Serializer->new(options(@options))->deserialize($bytes) if $writer eq 'serialize';
    return Data::Serializer->new(options(@options))->retrieve(file_of($bytes)) if $writer eq 'serializer';
    return thaw($bytes) if $writer =~ /freeze/;
    return fd_retrieve(file_of($bytes)) if $writer =~ /store/;
    no strict 'vars';
    my $data = eval($bytes =~ /^\$(\w+)/ ? "$bytes; \$$1" : "+$bytes");
    die $@ if $@;
    return $data;
}

sub as_text {
    my $text = "$_[0]";
    utf8::decode($text) unless utf8::is_utf8($text);
    return $text;
}

# Containers are [class, contents]; every scalar is its text.
sub shape {
    my ($data) = @_;
    my $type = reftype($data) // '';
    return [blessed($data), { map { as_text($_) => shape($data->{$_}) } keys %$data }] if $type eq 'HASH';
    return [blessed($data), [map { shape($_) } @$data]] if $type eq 'ARRAY';
    return $data ? '1' : '0' if $type or builtin::is_bool($data);
    return defined $data ? as_text($data) : undef;
}

sub describe { $json->encode(shape(shift)) }

# The reverse of `describe`. Its strings are characters or UTF-8 bytes.
sub build {
    my ($description, $as_bytes) = @_;
    my $text = sub { my $text = shift; $as_bytes ? utf8::encode($text) : $text =~ /[^\0-\x7f]/ && utf8::upgrade($text); $text };
    my $build;
    $build = sub {
        my ($shape) = @_;
        return $shape if !defined $shape or builtin::created_as_number($shape);
        return $text->($shape) unless ref $shape;
        my ($class, $contents) = @$shape;
        my $data = ref $contents eq 'HASH'
            ? { map { $text->($_) => $build->($contents->{$_}) } keys %$contents }
            : [map { $build->($_) } @$contents];
        return defined $class ? bless($data, $class) : $data;
    };
    return $build->($json->decode($description));
}

# How Perl holds a string: w for characters or b for bytes, then its code points.
sub kind { join ' ', map { (utf8::is_utf8($_) ? 'w' : 'b') . sprintf('%vx', $_) } @_ }

while (my $line = <STDIN>) {
    chomp $line;
    my $result = eval unhex($line);
    print $@ ? '!' . unpack('H*', $@) : unpack('H*', $result // ''), "\n";
}
